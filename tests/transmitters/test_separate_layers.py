"""Converted layers whose inputs are on several transmitters."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from support import close
from torch import nn

import airfc_lightning as air
from airfc_lightning import Transmitter
from airfc_lightning.conversion import passage
from airfc_lightning.errors import InputError

# Odd runs of real inputs must not be paired across devices. The first has 7.5 of P = 10.
DEVICES = [Transmitter(3, 2, power_share=3), Transmitter(5, 3)]
SOLVER = air.JointSolver(max_iterations=8)
BAND = {"subcarriers": 2, "delay_spread_s": 5e-7}


def data(seed=0, rows=400):
    """Correlated across the devices, and with a mean."""
    mixing = torch.randn(8, 8, generator=torch.Generator().manual_seed(99))
    return torch.randn(rows, 8, generator=torch.Generator().manual_seed(seed)) @ mixing + 1


def digital():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 5))


def channel(**band):
    return air.RicianChannel(5, 3, 8, k_db=0, transmitters=[2, 3], **band)


def converted(*impairments, band=(), calibration=None, **options):
    medium = air.ParallelMedium(channel(**dict(band)), None, impairments)
    calibration = data() if calibration is None else calibration
    return air.convert(
        digital(), medium, calibration, solver=SOLVER, transmitters=DEVICES, **options
    )


@pytest.fixture
def seen(monkeypatch):
    """The transmissions of unfolded layers."""
    seen, transmit = [], passage.transmit

    def watched(*arguments, **options):
        seen.append(transmit(*arguments, **options))
        return seen[-1]

    monkeypatch.setattr(passage, "transmit", watched)
    return seen


@pytest.fixture
def radiated(seen):
    """What leaves the antennas, ``[tiles, symbols, …, antennas]``."""

    def run(model, inputs):
        model(inputs)
        return seen[-1].radiated.detach()

    return run


def spent(sent):
    """By each device in a channel use, ``[tiles, 2]``."""
    powers = (own.abs().square().sum(-1).flatten(1).mean(1) for own in sent.split([2, 3], -1))
    return torch.stack(list(powers), 1)


def with_another_second_part(inputs):
    return torch.cat([inputs[:, :3], 100 * data(9, len(inputs))[:, 3:]], 1)


@pytest.mark.parametrize(("band", "stages"), [({}, []), (BAND, [air.DAC(4), air.Amplifier(3)])])
@pytest.mark.parametrize("objective", ["weights", "activations", "task"])
def test_a_devices_signal_never_changes_with_anothers_input(radiated, objective, band, stages):
    model = converted(*stages, band=band, objective=objective, fold=False)

    def history(change):
        own = copy.deepcopy(model)
        # Evaluation, two batches that move the running powers, and evaluation again.
        sent = [radiated(own.train(0 < n < 3), change(data(n, 32))) for n in range(4)]
        return torch.stack(sent)

    usual, changed = history(lambda inputs: inputs), history(with_another_second_part)
    assert torch.equal(usual[..., :2], changed[..., :2])
    assert not torch.allclose(usual[..., 2:], changed[..., 2:])


def test_what_calibration_keeps_of_a_device_comes_from_its_own_data():
    usual, changed = (
        converted(calibration=own)[0] for own in (data(), with_another_second_part(data()))
    )
    assert torch.equal(usual.mean[:, :2], changed.mean[:, :2])
    close(usual.covariance[:, :2, :2], changed.covariance[:, :2, :2], 1e-7)


@pytest.mark.parametrize("band", [{}, BAND])
@pytest.mark.parametrize("objective", ["weights", "activations"])
@pytest.mark.parametrize("size", [1e-2, 1, 1e2])
def test_no_device_passes_its_budget_and_the_tightest_reaches_it(radiated, size, objective, band):
    inputs = data() * torch.tensor([size] * 3 + [1] * 5)
    model = converted(band=band, calibration=inputs, objective=objective, fold=False)
    for mode in (False, True):
        used = spent(radiated(model.train(mode), inputs)) / torch.tensor([7.5, 2.5])
        assert used.amax(1).tolist() == pytest.approx([1] * len(used), abs=0.06)


@pytest.mark.parametrize("objective", ["weights", "activations"])
def test_with_power_enough_the_layer_is_the_digital_one(objective):
    model = converted(power_db=70, objective=objective).eval()
    close(model(data(1)), digital()(data(1)), 2e-3)


def test_each_devices_dac_and_the_receivers_adc_are_set_by_what_they_meet(seen):
    inputs = data() * torch.tensor([1e-2] * 3 + [1] * 5)
    model = converted(air.DAC(1), air.ADC(1), calibration=inputs, objective="weights", power_db=40)
    model.eval()(inputs)
    close(spent(seen[-1].radiated), [[2 / np.pi * 7500, 2 / np.pi * 2500]] * 3)

    model = converted(air.ADC(1), calibration=inputs, objective="activations", power_db=40)
    model.eval()(inputs)
    arrived, heard = (own.detach().abs().square().mean(1) for own in seen[-1][1:3])
    close(heard, 2 / np.pi * arrived, 0.05)


@pytest.mark.parametrize("training", [False, True])
def test_folding_changes_nothing(training):
    outputs = []
    for fold in (True, False):
        model = converted(power_db=-5, fold=fold).train(training)
        model[0].noise.amplitude.zero_()
        outputs.append(model(data(1) * torch.tensor([3] * 3 + [1] * 5)))
    close(*outputs, 1e-4)


@pytest.mark.parametrize("band", [{}, BAND])
def test_plain_numpy_computes_the_layer_from_its_export_device_by_device(band):
    model, rows = converted(band=band).eval(), data(1).numpy()
    air.export_links(model, "links.npz")
    file = {key.removeprefix("0/"): own for key, own in np.load("links.npz").items()}
    assert file["transmitter_antennas"].tolist() == [2, 3]
    slots, padded = band.get("subcarriers", 1), np.pad(rows, ((0, 0), (0, 1)))
    matrices = file["H"].reshape(slots, 3, 5)
    symbols = np.split(np.arange(5), np.cumsum(file["transmitter_inputs"])[:-1])
    devices = list(zip(symbols, ([0, 1], [2, 3, 4]), ({0, 1, 2}, {3, 4, 5, 6, 7}), strict=True))
    outputs = np.zeros((len(rows), 6), complex)
    for tile, precoder in enumerate(file["F1"].reshape(-1, slots, 5, 5)):
        heard = 0
        for own, antennas, features in devices:
            pairs = file["inputs"][tile, own]
            assert set(pairs.flatten()) - {-1} == features
            centred = padded[:, pairs] @ [1, 1j] - file["input_mean"][tile, own]
            sent = centred @ precoder[:, antennas][..., own].reshape(-1, len(own)).T
            heard = heard + sent @ block_diag(*matrices[..., antennas]).T
        outputs[:, file["outputs"][tile]] += heard @ file["F2"][tile].T
    model[0].noise.amplitude.zero_()
    close(model(data(1)), (outputs[:, :5] + file["output_offset"]).real + file["bias"], 1e-4)


def test_fine_tuning_helps_and_keeps_the_blocks_and_budgets(radiated):
    model, inputs = converted(power_db=-5, objective="weights", fold=False), data()
    target, optimizer = digital()(inputs).detach(), torch.optim.Adam(model.parameters(), 0.02)

    def error():
        return (model(inputs) - target).square().mean()

    before = error().item()
    for _ in range(60):
        optimizer.zero_grad()
        (error() + air.penalty(model, 1)).backward()
        optimizer.step()
    model.eval()
    assert error().item() < 0.8 * before
    precoders = model[0].precoder_matrices()
    assert not precoders[:, :2, 2:].any() and not precoders[:, 2:, :2].any()
    assert (spent(radiated(model, inputs)) < 1.1 * 10**-0.5 * torch.tensor([0.75, 0.25])).all()


def test_a_layer_is_retuned_saved_and_loaded():
    model, inputs = converted(tile=(1, 5)).eval(), data(1)
    retuned = air.retune(converted(power_db=0).eval(), power_db=70, realisation=1)
    model.load_state_dict(retuned.state_dict())
    for own in (retuned, model, pickle.loads(pickle.dumps(retuned))):
        close(own(inputs), digital()(inputs), 5e-3)
    with pytest.raises(InputError, match="Give both the same"):
        air.retune(model, medium=air.RicianChannel(5, 3, 8, transmitters=[3, 2]))


def test_a_silent_device_counts_as_its_mean_input():
    model, inputs = converted(air.Silence([2]), power_db=70).eval(), data(1)
    without = torch.cat([inputs[:, :3], data().mean(0)[3:].expand(len(inputs), -1)], 1)
    close(model(inputs), digital()(without), 5e-3)


def test_the_report_has_the_error_that_sync_errors_cause():
    model, inputs = converted(air.SyncError(20), power_db=70).eval(), data(1, 4000)
    with torch.no_grad():
        error = (model(inputs) - digital()(inputs)).square().sum()
        error /= (inputs @ digital()[0].weight.T).square().sum()
    assert error > 0.01
    assert air.link_report(model, inputs)["0"].relative_error == pytest.approx(float(error), 0.2)


def test_only_the_first_layer_may_have_the_sensors():
    network = nn.Sequential(nn.Linear(8, 5), nn.Tanh(), nn.Linear(5, 2))
    options = {"transmitters": {"0": DEVICES, "*": 1}, "power_db": 70, "solver": SOLVER}
    model = air.convert(network, channel(), data(), **options).eval()
    close(model(data(1)), network(data(1)), 5e-3)
    air.export_links(model, "links.npz")
    assert [key for key in np.load("links.npz") if "transmitter_in" in key] == [
        "0/transmitter_inputs"
    ]


def test_one_transmitter_changes_nothing():
    plain, named = (
        air.convert(digital(), air.RicianChannel(5, 3, 8), data(), solver=SOLVER, **own).eval()
        for own in ({}, {"transmitters": [Transmitter(8, 5)]})
    )
    assert torch.equal(plain(data(1)), named(data(1)))


REFUSALS = {
    "Layer '0': transmitters=5 cannot share 8 inputs equally. Use 5 or 10": lambda: air.convert(
        digital(), channel(), data(), transmitters=5
    ),
    "not of a Conv1d": lambda: air.convert(
        nn.Sequential(nn.Conv1d(2, 2, 2)),
        air.RicianChannel(4, 4, 8, transmitters=2),
        torch.randn(8, 2, 4),
        transmitters=2,
    ),
    r"Use tile=\(2, 5\)": lambda: converted(tile=(2, 2)),
    "fine_tune=weights": lambda: converted(fine_tune="weights"),
    "separate transmitters cannot": lambda: air.adapt(converted()),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_what_cannot_be_converted_is_refused(words):
    with pytest.raises(InputError, match=words):
        REFUSALS[words]()
