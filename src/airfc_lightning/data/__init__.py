"""Image sets, held in memory, and the LightningDataModule that slices them."""
