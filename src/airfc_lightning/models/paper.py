"""The paper's networks: the digital teacher, and the one that is trained through the link."""

import math

import torch
from torch import Tensor, nn

from airfc_lightning.layers.batch_norm import ComplexBatchNorm
from airfc_lightning.layers.elementwise import C2R, R2C, CReLU
from airfc_lightning.layers.linear import ComplexLinear
from airfc_lightning.layers.patch_conv import PatchConv2d
from airfc_lightning.seeding import stream

STRIDE = 4


def feature_count(image_shape: tuple[int, int, int]) -> int:
    """The complex features that the convolution makes of an image: 49 for MNIST."""
    _, height, width = image_shape
    return math.ceil(height / STRIDE) * math.ceil(width / STRIDE)


class _PaperNetwork(nn.Module):
    """What both networks share: the layers before and after the middle one.

    The *mixer* is a digital complex layer before the batch norm. The paper has it only where the
    link is trained, so its two networks differ in depth.

    No layer before the batch norm has a bias: it would be cancelled, and Adam would only amplify
    the rounding errors in its gradient.
    """

    def __init__(
        self, image_shape: tuple[int, int, int], classes: int, seed: int, mixer: bool
    ) -> None:
        super().__init__()
        features = feature_count(image_shape)
        with torch.random.fork_rng(devices=[]):
            self.conv = PatchConv2d(image_shape[0], 2, kernel=3, stride=STRIDE, padding=1)
            self.head = nn.Linear(2 * features, classes)
        self.norm = ComplexBatchNorm(features)
        self.to_complex, self.activation, self.to_real = R2C(), CReLU(), C2R()
        for name, layer in (("conv", self.conv), ("head", self.head)):
            bound, generator = layer.weight[0].numel() ** -0.5, stream(seed, name)
            for parameter in layer.parameters():
                nn.init.uniform_(parameter, -bound, bound, generator=generator)
        if mixer:
            self.mixer = ComplexLinear(features, features, False, stream(seed, "mixer"))

    def encode(self, images: Tensor) -> Tensor:
        features = self.to_complex(self.conv(images).flatten(-3))
        features = self.mixer(features) if "mixer" in self._modules else features
        return self.activation(self.norm(features))

    def decode(self, outputs: Tensor) -> Tensor:
        return self.head(self.to_real(self.activation(outputs)).to(self.head.weight.dtype))


class Teacher(_PaperNetwork):
    """Conv → R2C → (mixer) → BN → CReLU → complex FC (``middle``) → CReLU → C2R → FC."""

    def __init__(
        self,
        image_shape: tuple[int, int, int],
        classes: int,
        seed: int = 0,
        mixer: bool = False,
        middle: bool = True,
    ) -> None:
        super().__init__(image_shape, classes, seed, mixer)
        features = feature_count(image_shape)
        layer = ComplexLinear(features, features, generator=stream(seed, "middle"))
        self.middle = layer if middle else nn.Identity()

    def forward(self, images: Tensor) -> Tensor:
        return self.decode(self.middle(self.encode(images)))


class AirNetwork(_PaperNetwork):
    """Conv → R2C → (mixer) → BN → CReLU → ``link`` → CReLU → C2R → FC."""

    def __init__(
        self,
        image_shape: tuple[int, int, int],
        classes: int,
        link: nn.Module,
        seed: int = 0,
        mixer: bool = True,
    ) -> None:
        super().__init__(image_shape, classes, seed, mixer)
        self.link = link

    def forward(self, images: Tensor, *noise: Tensor) -> Tensor:
        return self.decode(self.link(self.encode(images), *noise))
