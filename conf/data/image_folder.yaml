name: image_folder
image_size: 28
channels: 3
