"""The quick ways of a converted layer, each against the plain one."""

import pytest
import torch
from support import close
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.optim.swa_utils import AveragedModel

from airfc_lightning import RicianChannel, convert
from airfc_lightning.conversion.patches import PatchColumns
from airfc_lightning.conversion.views import ConvolutionView
from airfc_lightning.layers.hermitian import row_forms

CHANNEL = RicianChannel(4, 4, 12, 2, k_db=0)


@pytest.mark.parametrize("shape", [(2, 2, 5, 4), (2, 5, 4)])
def test_patch_columns_are_the_rows_less_the_centre(shape):
    view = ConvolutionView(nn.Conv2d(2, 1, (2, 3), (2, 1), padding=1, dilation=(2, 1)))
    images, centre = torch.randn(shape).double().requires_grad_(), torch.randn(14).double()

    def columns(images):
        return PatchColumns.apply(view.padded(images), centre, view)

    rows = nn.functional.pad(view.rows(images).reshape(-1, 12), (0, 2))
    assert torch.equal(columns(images).T, rows - centre)
    assert gradcheck(columns, images, fast_mode=True)


def test_row_forms_have_the_right_derivatives():
    given = [torch.randn(2, rows, 3).double().requires_grad_() for rows in (4, 3)]

    def forms(rows, half):
        return row_forms(rows, half + half.mT)

    assert gradcheck(forms, given)
    assert gradgradcheck(forms, given)


@pytest.mark.parametrize(("bands", "width"), [(2, 4), (3, 4), (6, 4), (4, 12), (3, 5)])
def test_a_banded_product_is_the_grouped_convolution(bands, width):
    layer = nn.Conv2d(bands * width, bands * width, 3, padding=1, groups=bands)
    images = torch.randn(2, bands * width, 4, 5)
    found = ConvolutionView(layer).product(images, layer.weight.flatten(1), layer.bias, bands)
    close(found.movedim(-1, 1), layer(images), 1e-5)


@torch.no_grad()
def test_channels_last_and_averaging_leave_the_outputs_alone():
    images = torch.rand(16, 2, 4, 4)
    air = convert(nn.Conv2d(2, 3, 2), CHANNEL, images).eval()
    air.noise.amplitude.zero_()
    expected, averaged = air(images), AveragedModel(air, use_buffers=True)
    for _ in range(2):
        averaged.update_parameters(air)
    close(averaged(images), expected, 1e-5)
    air.to(memory_format=torch.channels_last)
    close(air(images.to(memory_format=torch.channels_last)), expected, 1e-5)
