"""Amplifiers, DACs and ADCs against closed forms and NumPy, on every kind of link."""

import math

import numpy as np
import pytest
import torch
from scipy.special import exp1
from support import close, gaussian, signal

from airfc_lightning import (
    ADC,
    DAC,
    ActiveSurface,
    AdaptiveLinear,
    AirLinear,
    Amplifier,
    ArrayChannel,
    ComplexLinear,
    JointSolver,
    ParallelMedium,
    Pilots,
    RicianChannel,
    UnitSurface,
    adapt,
    convert,
    link_report,
    solve,
)
from airfc_lightning.errors import InputError
from airfc_lightning.physical.converters import best_step
from airfc_lightning.physical.response import Opaque
from airfc_lightning.physical.transmission import transmit

H1, H2, WEIGHT = gaussian(8, 4), gaussian(3, 8), gaussian(3, 4)
QUICK = JointSolver(max_iterations=10)
# Max's table: the best step for N(0, 1), and its error.
UNIFORM = {1: (1.596, 0.3634), 2: (0.9957, 0.1188), 3: (0.5860, 0.03744), 5: (0.1881, 0.00349)}


def array(tensor):
    return tensor.detach().resolve_conj().numpy()


def power(values, axis=None):
    return (abs(values) ** 2).mean(axis)


def fixed(*stages):
    return ParallelMedium(ArrayChannel(H1, H2), UnitSurface(tunable=False), stages)


def rapp(sent, limit, p=2):
    return sent / (1 + (abs(sent) / limit) ** (2 * p)) ** (1 / (2 * p))


def rounded(values, bits, mean_power):
    """The nearest level, found by trying each."""
    step = best_step(bits) * np.sqrt(mean_power / 2) * np.ones(values.shape)
    levels = step[..., None] * (np.arange(2**bits) - (2**bits - 1) / 2)
    real, imag = (
        np.take_along_axis(levels, abs(own[..., None] - levels).argmin(-1)[..., None], -1)[..., 0]
        for own in (values.real, values.imag)
    )
    return real + 1j * imag


@pytest.mark.parametrize("bits", UNIFORM)
@pytest.mark.parametrize("size", [1.0, 1e-25])
def test_converters_leave_the_textbook_error_in_any_units(bits, size):
    step, error = UNIFORM[bits]
    assert best_step(bits) == pytest.approx(step, rel=3e-4)
    unit, each = signal(50_000, 2), torch.tensor([1.0, 30.0]) * size
    ends = fixed(ADC(bits)).link_ends(1.0, 0.0)
    heard = transmit(unit, Opaque(lambda own: own * each), ends, None).heard / each
    sent = DAC(bits).transmit(unit * size**0.5, 2 * size) / size**0.5
    for found in (heard, sent):
        assert power(array(found - unit), 0) == pytest.approx([error] * 2, rel=0.04)
        assert len(found[:, 0].real.unique()) == 2**bits


def test_rounding_passes_gradients_straight_through_and_silence_stays_finite():
    sent = signal(5, 2).requires_grad_()
    DAC(2).transmit(sent, 1.0).backward(signal(5, 2, seed=1))
    close(sent.grad, gaussian(5, 2, seed=1))
    silence = torch.zeros(2, 2, dtype=torch.complex64, requires_grad=True)
    assert not ADC(1).receive(silence, torch.zeros(2)).any()
    Amplifier(0, 0.3).transmit(silence, 1.0).real.sum().backward()
    close(silence.grad, np.ones((2, 2)))


@pytest.mark.parametrize("backoff_db", [-3, 0, 6])
def test_an_amplifier_radiates_what_the_closed_forms_say(backoff_db):
    sent, ratio = 1e-9 * signal(100_000, 4), 10 ** (backoff_db / 10)
    soft, hard = (array(Amplifier(backoff_db, p).transmit(sent, 4e-18)) * 1e9 for p in (1, 100))
    assert power(hard) == pytest.approx(1 - math.exp(-ratio), rel=0.01)
    expected = ratio * (1 - ratio * math.exp(ratio) * exp1(ratio))
    assert power(soft) == pytest.approx(expected, rel=0.01)


def save_amplifier(inputs, outputs):
    np.savez("amplifier.npz", input=inputs, output=outputs)
    return "amplifier.npz"


def saleh(values):
    squared = abs(values) ** 2
    return values / (1 + 0.3 * squared) * np.exp(0.4j * squared / (1 + squared))


def test_a_measured_amplifier_has_its_curve_up_to_the_limit_and_holds_above_it():
    unit = gaussian(4000) / abs(gaussian(4000)).max()
    noise = 0.003 * gaussian(4000, seed=1)
    amplifier = Amplifier(6, path=save_amplifier(0.02 * unit, 7j * (saleh(unit) + noise)))
    assert amplifier.curve.error_db == pytest.approx(
        10 * math.log10(power(noise) / power(saleh(unit))), abs=0.5
    )
    limit, sent = math.sqrt(10**0.6 * 5 / 4), 3 * gaussian(200, 4)
    held = sent / np.maximum(abs(sent), limit)
    close(amplifier.transmit(torch.from_numpy(sent), 5.0), limit * saleh(held), 0.015)
    for own in (amplifier, Amplifier(1)):
        leaf = torch.from_numpy(sent[:3]).requires_grad_()
        assert torch.autograd.gradcheck(own.transmit, (leaf, 5.0))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda x: Amplifier(path=save_amplifier(x, x)), "backoff_db must be finite"),
        (lambda x: Amplifier(0, path=save_amplifier(x, np.roll(x, 1))), "Align"),
        (lambda x: Amplifier(0, path=save_amplifier(x, x[1:])), "same length"),
        (lambda x: Amplifier(0, path=save_amplifier(x, x * np.nan)), "NaN"),
        (lambda x: Amplifier(0, path=save_amplifier(x.real, x.real + 3)), "not dBm"),
        (lambda x: Amplifier(0, path=save_amplifier(x / abs(x), x)), "small-signal"),
        (lambda x: Amplifier(0, path=np.savez("a.npz", x=x) or "a.npz"), "input and output"),
        (lambda x: Amplifier(math.nan), "backoff_db"),
        (lambda x: Amplifier(0, 0), "smoothness"),
        (lambda x: DAC(0), "bits"),
        (lambda x: ADC(2.5), "bits"),
        (lambda x: fixed(Pilots(1, 0, 0), ADC(4), DAC(4)), "linear ends, not ADC and DAC"),
        (lambda x: adapt(converted(fixed(Amplifier(0)))), "linear, which .* Amplifier"),
        (lambda x: converted(fixed(DAC(3)), fine_tune="weights"), "linear, which .* DAC"),
    ],
)
def test_what_cannot_work_is_refused_by_name(make, cause):
    with pytest.raises(InputError, match=cause):
        make(gaussian(500))


@pytest.mark.parametrize("order", [1, -1])
def test_signal_and_gradient_meet_dac_amplifier_and_adc_in_that_order(order):
    medium = fixed(*[ADC(3), Amplifier(2), DAC(2)][::order])
    levels = {"power_db": 0, "noise_db": -math.inf, "budget": "per_sample"}
    link = AirLinear(4, 3, medium, distributed=True, **levels).double()

    def radiated(sent):
        share = 1 / sent.shape[-1]
        return rapp(rounded(sent, 2, share), math.sqrt(10**0.2 * share))

    sent, matrix = torch.from_numpy(0.5 * gaussian(50, 4)).requires_grad_(), H2 @ H1
    passed, gradient = link.send(sent), gaussian(50, 3)
    close(passed.radiated, radiated(array(sent)))
    close(passed.arrived, radiated(array(sent)) @ matrix.T)
    assert [len(own.unique()) <= 8 for own in passed.heard.real.T] == [True] * 3
    (returned,) = torch.autograd.grad(passed.heard, passed.radiated, torch.from_numpy(gradient))
    scale = np.sqrt(50) / np.linalg.norm(gradient)
    back = radiated(scale * gradient.conj()) @ matrix
    close(returned, rounded(back, 3, power(back, 0)).conj() / scale)


def test_with_subcarriers_the_stages_act_on_samples_in_time():
    channel = RicianChannel(2, 2, 4, subcarriers=8, delay_spread_s=1e-6)
    ends, sent = (
        ParallelMedium(channel, None, [Amplifier(0)]).link_ends(2.0, 0.0),
        gaussian(5, 8, 2),
    )
    in_time = rapp(np.fft.ifft(np.fft.ifftshift(sent, 1), axis=1, norm="ortho"), 1.0)
    expected = np.fft.fftshift(np.fft.fft(in_time, axis=1, norm="ortho"), 1)
    close(ends.radiate(torch.from_numpy(sent)), expected)


def test_solve_reports_the_error_that_sending_has():
    medium = fixed(DAC(3), Amplifier(1), ADC(2))
    found = solve(WEIGHT, medium, power_db=0, noise_db=-3, solver=QUICK)
    f1, f2, inputs = array(found.precoder[0]), array(found.combiner[0]), gaussian(50_000, 4)
    radiated = rapp(rounded(inputs @ f1.T, 3, 1 / 4), math.sqrt(10**0.1 / 4))
    heard = radiated @ (H2 @ H1).T + 10**-0.15 * gaussian(50_000, 3, seed=1)
    errors = rounded(heard, 2, power(heard, 0)) @ f2.T - inputs @ WEIGHT.T
    assert found.sum_error.item() == pytest.approx(3 * power(errors), rel=0.05)
    assert not found.shannon_limit.numel()


def converted(medium, inputs=None, **options):
    digital = ComplexLinear(4, 3, bias=False)
    digital.weight.data = torch.view_as_real(torch.from_numpy(WEIGHT)).float()
    inputs = signal(2000, 4) if inputs is None else inputs
    return convert(digital, medium, inputs, solver=QUICK, **options).eval()


def test_a_converted_layer_reports_the_error_and_the_power_that_it_has():
    inputs = signal(5000, 4) @ signal(4, 4)
    layer = converted(fixed(Amplifier(0), ADC(1)), inputs, power_db=-10, noise_db=0)
    report, wanted = link_report(layer, inputs)[""], array(inputs) @ WEIGHT.T
    error = power(array(layer(inputs)) - wanted) / power(wanted)
    assert report.relative_error == pytest.approx(error, rel=0.05)
    sent = array(inputs - layer.centre[0]) @ array(layer.precoder_matrices()[0]).T
    assert report.energy == pytest.approx(4 * power(rapp(sent, math.sqrt(0.1 / 4))), rel=1e-3)


def trained(layer):
    with torch.no_grad():
        layer(signal(2000, 4))
    return layer.eval()


LINKS = {
    "trained": lambda medium, **own: trained(AirLinear(4, 3, medium, budget="per_sample", **own)),
    "converted": lambda medium, **own: converted(medium, tile=(2, 4), **own),
    "adaptive": lambda medium, **own: trained(
        AdaptiveLinear(4, 3, medium, pool=2, solver=QUICK, power_range_db=(-20, 20), **own)
    ),
}
BAND = {"subcarriers": 2, "delay_spread_s": 1e-5}


@pytest.mark.parametrize(
    ("kind", "band", "surface", "uses"),
    [
        *((kind, *slots) for kind in LINKS for slots in (({}, None, 1), (BAND, None, 2))),
        *((kind, {}, ActiveSurface(), 1) for kind in ("trained", "converted")),
    ],
)
def test_the_gain_control_suits_the_signal_whatever_the_batch(
    kind, band, surface, uses, monkeypatch
):
    channel = RicianChannel(3, 3, 8, k_db=-math.inf, **band)
    medium = ParallelMedium(channel, surface, [Amplifier(0), ADC(3)])
    met, receive = [], ADC.receive

    def listen(stage, heard, amplitude):
        met.append((heard / amplitude, amplitude))
        return receive(stage, heard, amplitude)

    monkeypatch.setattr(ADC, "receive", listen)
    layer = LINKS[kind](medium, power_db=-5, noise_db=-5, uses=uses)
    with torch.no_grad():
        in_training = met[-1][0]
        layer(signal(2000, 4, seed=1))
        layer(100 * signal(1, 4))
    (loaded, amplitude), (_, alone) = met[-2:]
    assert torch.equal(amplitude, alone)
    for own in (loaded, in_training):
        assert power(array(own).reshape(-1, 3), 0) == pytest.approx([1] * 3, rel=0.3)
