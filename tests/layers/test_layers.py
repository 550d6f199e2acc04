import numpy as np
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close, gaussian, signal

from airfc_lightning.layers.batch_norm import ComplexBatchNorm
from airfc_lightning.layers.elementwise import C2R, R2C, CReLU
from airfc_lightning.layers.linear import ComplexLinear
from airfc_lightning.layers.patch_conv import PatchConv2d


def test_complex_linear_is_wx_plus_b():
    layer, inputs = ComplexLinear(3, 5), signal(2, 4, 3)
    layer.bias.data.normal_()
    weight, bias = (pairs.detach().numpy() @ [1, 1j] for pairs in (layer.weight, layer.bias))
    close(layer(inputs), np.einsum("oi,abi->abo", weight, inputs.numpy()) + bias)


def test_the_first_half_is_the_real_part_and_c2r_undoes_r2c():
    values = torch.tensor([[1.0, -2.0, -3.0, 4.0]])
    assert R2C()(values).tolist() == [[1 - 3j, -2 + 4j]]
    assert CReLU()(R2C()(values)).tolist() == [[1, 4j]]
    assert torch.equal(C2R()(R2C()(values)), values)


def skewed(samples, seed=0):
    white = gaussian(samples, 3, seed=seed)
    return torch.from_numpy(3 * white + (1 + 1.5j) * white.conj() + 2 - 1j)


def test_batch_norm_whitens_as_a_matrix_square_root_does():
    inputs, layer = skewed(64), ComplexBatchNorm(3).double()
    layer.scale.data.fill_(0.8)
    layer.conjugate_scale.data[:] = torch.tensor([0.25, -0.5])
    scale = np.array([[0.8 + 0.25, -0.5], [-0.5, 0.8 - 0.25]])
    outputs = torch.view_as_real(layer(inputs))
    for feature, pairs in enumerate(torch.view_as_real(inputs).unbind(1)):
        centred = pairs.numpy() - pairs.numpy().mean(0)
        covariance = centred.T @ centred / 64 + 1e-5 * np.eye(2)
        whitened = centred @ np.linalg.inv(scipy.linalg.sqrtm(covariance))
        close(outputs[:, feature], whitened @ scale, 1e-10)


def test_running_statistics_whiten_new_data_whatever_its_batch():
    layer = ComplexBatchNorm(3).double()
    for seed in range(150):
        layer(skewed(256, seed))
    inputs = skewed(20_000, seed=999)
    outputs = layer.eval()(inputs).detach()
    close(np.cov(torch.view_as_real(outputs[:, 0]).T), np.eye(2) / 2, 0.05)
    close(layer(inputs[:1]), outputs[:1], 1e-12)


def test_batch_norm_gradient_matches_finite_differences():
    assert torch.autograd.gradcheck(ComplexBatchNorm(3).double(), skewed(5).requires_grad_())


def test_batch_norm_survives_features_on_a_line():
    inputs = (torch.randn(8, 3) * (1e3 + 1e3j)).requires_grad_()
    ComplexBatchNorm(3)(inputs).abs().sum().backward()
    assert inputs.grad.isfinite().all()


@given(*(st.integers(1, 4) for _ in range(3)), st.integers(0, 2), st.integers(4, 11))
def test_patch_convolution_equals_pytorchs(channels, kernel, stride, padding, width):
    layer, images = (
        PatchConv2d(channels, 2, kernel, stride, padding),
        torch.randn(3, channels, 7, width),
    )
    close(layer(images), torch.conv2d(images, layer.weight, None, stride, padding))
    assert torch.equal(layer(layer.cut(images).contiguous()), layer(images))
