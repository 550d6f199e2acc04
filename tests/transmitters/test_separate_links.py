"""Trained links with several transmitters: nothing leaks, and each keeps to its own budget."""

import copy
import pickle

import numpy as np
import pytest
import torch
from support import close, gaussian, signal

import airfc_lightning as air
from airfc_lightning import Transmitter
from airfc_lightning.errors import InputError

# The first has the inputs 0 to 3, the antennas 0 and 1, and 8 of P = 10.
DEVICES = [Transmitter(4, 2, power_share=4), Transmitter(2, 3)]
BAND = {"subcarriers": 4, "delay_spread_s": 5e-7}
HARDWARE = air.DAC(4), air.Amplifier(3), air.ADC(4)


def link_of(*impairments, band=(), **options):
    channel = air.RicianChannel(5, 3, 8, k_db=0, transmitters=[2, 3], **dict(band))
    medium = air.ParallelMedium(channel, None, impairments)
    return air.AirLinear(6, 2, medium, transmitters=DEVICES, **options)


def radiated(link, inputs):
    seen = []
    link.listeners = [seen.append]
    link(inputs)
    return seen[0].radiated.detach()


def with_another_second_part(inputs):
    return torch.cat([inputs[:, :4], 100 * signal(len(inputs), 2, seed=9) + 7], 1)


@pytest.mark.parametrize("hardware", [(), HARDWARE])
@pytest.mark.parametrize("band", [{}, BAND])
@pytest.mark.parametrize("distributed", [False, True])
@pytest.mark.parametrize("budget", ["per_batch", "per_sample", None])
def test_a_devices_signal_never_changes_with_anothers_input(budget, distributed, band, hardware):
    def history(change):
        options = {"budget": budget, "distributed": distributed, "uses": 1 + bool(band)}
        link = link_of(*hardware, band=band, **options)
        # The last batch is scaled by the running powers that the others left.
        sent = [radiated(link.train(n < 3), change(signal(16, 6, seed=n))) for n in range(4)]
        return torch.stack(sent)

    usual, changed = history(lambda inputs: inputs), history(with_another_second_part)
    assert torch.equal(usual[..., :2], changed[..., :2])
    assert not torch.allclose(usual[..., 2:], changed[..., 2:])


@pytest.mark.parametrize("hardware", [(), HARDWARE])
@pytest.mark.parametrize("budget", ["per_batch", "per_sample"])
def test_a_device_learns_from_its_own_input_and_the_broadcast_alone(budget, hardware):
    def gradients(inputs):
        link = link_of(*hardware, budget=budget, distributed=True)
        link(inputs.requires_grad_()).backward(signal(16, 2, seed=3))
        first = link.precoder.blocks[0].weight.grad, link.power.log_share.grad[0]
        return *first, inputs.grad[:, :4]

    usual, changed = gradients(signal(16, 6)), gradients(with_another_second_part(signal(16, 6)))
    assert all(own.any() for own in usual) and all(map(torch.equal, usual, changed))


def test_one_broadcast_gives_every_device_its_true_gradient():
    found = []
    for distributed in (False, True):
        link = link_of(distributed=distributed, noise_db=-np.inf)
        link.medium.requires_grad_(False)
        link(signal(16, 6)).abs().square().sum().backward()
        found.append(torch.cat([own.grad.flatten() for own in link.precoder.parameters()]))
    close(*found, 1e-4)
    assert link.power.training_uses == 2 * 16


@pytest.mark.parametrize("band", [{}, BAND])
@pytest.mark.parametrize(("budget", "samples"), [("per_batch", 1), ("per_sample", 32)])
def test_each_device_spends_its_own_share_and_cannot_pass_it(budget, samples, band):
    link = link_of(band=band, budget=budget)
    inputs = signal(32, 6) * torch.tensor([1e-3] * 4 + [1e3] * 2)

    def spent():
        parts = radiated(link, inputs).split([2, 3], -1)
        return [float(own.abs().square().sum()) / samples / link.slots.count for own in parts]

    assert spent() == pytest.approx([8, 2], rel=1e-4)
    link.power.log_share.data = torch.tensor([0.5, 3.0]).log()
    assert float(air.penalty(link, 1, 0).detach()) == pytest.approx(2)
    link.eval()
    assert spent() == pytest.approx([4, 2], rel=1e-4)


def test_amplifiers_and_dacs_follow_their_own_devices_budget():
    each_antenna, inputs = np.array([8 / 2] * 2 + [2 / 3] * 3), signal(64, 6)
    sent, bent, rounded = (
        radiated(link_of(*stages, budget="per_sample"), inputs).numpy()
        for stages in ([], [air.Amplifier(0, smoothness=1)], [air.DAC(1)])
    )
    close(bent, sent / np.sqrt(1 + abs(sent) ** 2 / each_antenna))
    # The best one-bit level of a Gaussian is its mean size.
    close(rounded.real, np.sign(sent.real) * np.sqrt(each_antenna / np.pi))


@pytest.mark.parametrize("budget", ["per_batch", "per_sample"])
def test_the_receivers_gain_control_hears_each_device_at_its_own_power(budget):
    link, seen = link_of(air.ADC(1), budget=budget, noise_db=-np.inf), []
    link.precoder.blocks[1].weight.data *= 100
    link.listeners = [seen.append]
    link(signal(8000, 6))
    arrived, heard = (own.detach().abs().square().mean(0) for own in seen[0][1:3])
    close(heard, 2 / np.pi * arrived, 0.05)


def test_the_link_is_its_matrices():
    link, inputs = link_of(budget="per_sample", noise_db=-np.inf, bias=False), signal(8, 6)
    link(inputs)
    first, second = link.eval().medium.truth.hops
    precoder = link.precoder_matrix()
    matrix = second * link.medium.surface(link.medium.setting) @ first
    assert not precoder[:2, 4:].any() and not precoder[2:, :4].any()
    close(link(inputs), inputs @ (link.combiner_matrix() @ matrix @ precoder).mT, 1e-4)


@pytest.mark.parametrize("distributed", [False, True])
def test_under_mutual_coupling_the_devices_signals_still_only_add_up(distributed):
    first, second, coupling = gaussian(4, 5), gaussian(3, 4), 0.1 * np.ones((4, 4))
    channel = air.ArrayChannel(first, second, g=coupling)
    medium = air.ParallelMedium(channel, air.UnitSurface(tunable=False), [air.SyncError(20)])
    link, seen = air.AirLinear(6, 2, medium, distributed=distributed, transmitters=DEVICES), []
    link.listeners, noise = [seen.append], link.draw_noise(8)
    for inputs in (signal(8, 6), with_another_second_part(signal(8, 6))):
        link(inputs, *noise).abs().sum().backward()
    assert torch.equal(seen[0].radiated[:, :2], seen[1].radiated[:, :2])
    matrix = second @ np.linalg.solve(np.eye(4) - coupling, first)
    close(seen[0].arrived, seen[0].radiated.detach().numpy() @ matrix.T)


def test_a_link_survives_a_pickle_and_a_state_dict():
    link, inputs = link_of(air.SyncError(10), budget="per_sample"), signal(8, 6)
    link(inputs)
    loaded = link_of(air.SyncError(10), budget="per_sample")
    loaded.load_state_dict(copy.deepcopy(link.state_dict()))
    noise = link.eval().draw_noise(8)
    for other in (loaded.eval(), pickle.loads(pickle.dumps(link))):
        assert torch.equal(other(inputs, *noise), link(inputs, *noise))


@pytest.mark.parametrize("one", [1, [Transmitter(4, 3, power_share=5)]])
def test_one_transmitter_and_faults_of_no_strength_change_nothing(one):
    idle = air.SyncError(0), air.Silence()
    medium = air.ParallelMedium(air.RicianChannel(3, 3, 8, transmitters=1), None, idle)
    plain, named = (
        air.AirLinear(4, 2, air.RicianChannel(3, 3, 8)),
        air.AirLinear(4, 2, medium, transmitters=one),
    )
    assert plain.state_dict().keys() == named.state_dict().keys()
    assert torch.equal(plain(signal(8, 4)), named(signal(8, 4)))


def fault_gains(*faults, band=()):
    inputs = signal(4000, 6)
    return radiated(link_of(*faults, band=band), inputs) / radiated(link_of(band=band), inputs)


def test_a_sync_error_turns_each_device_by_its_own_angle_in_each_use():
    gains = fault_gains(air.SyncError(20))
    close(gains.abs(), np.ones(gains.shape))
    close(gains, gains[:, [0, 0, 2, 2, 2]])
    covariance = np.cov(gains[:, [0, 2]].angle().rad2deg().T) / 20**2
    assert covariance == pytest.approx(np.eye(2), abs=0.07)


def test_the_subcarriers_of_a_symbol_share_their_sync_error():
    gains = fault_gains(air.SyncError(20), band=BAND)
    close(gains, gains[..., :1, :].expand_as(gains))
    assert float(gains.angle().rad2deg().std()) == pytest.approx(20, rel=0.05)


def test_a_silent_device_radiates_nothing_and_the_others_carry_on():
    close(fault_gains(air.Silence([1])), np.tile([0, 0, 1, 1, 1], (4000, 1)))
    is_silent = (fault_gains(air.Silence(probability=0.3))[:, [0, 2]] == 0).float()
    assert is_silent.mean(0).tolist() == pytest.approx([0.3, 0.3], abs=0.025)
    assert float(is_silent.prod(1).mean()) == pytest.approx(0.09, abs=0.015)


@pytest.mark.parametrize("distributed", [False, True])
def test_a_silent_device_learns_nothing(distributed):
    link = link_of(air.Silence([2]), distributed=distributed)
    link(signal(16, 6)).abs().sum().backward()
    first, second = (own.weight.grad for own in link.precoder.blocks)
    assert first.any() and not second.any()


def test_the_gradient_meets_a_sync_error_of_its_own_on_the_way_back():
    def arriving(*faults):
        link = link_of(*faults, distributed=True, noise_db=-np.inf)
        sent, seen = signal(4000, 5).requires_grad_(), []
        link.listeners = [seen.append]
        link.send(sent).heard.backward(signal(4000, 3))
        return (seen[0].radiated / sent).detach()[:, 0], sent.grad[:, 0]

    (forth, turned), (_, true) = arriving(air.SyncError(20)), arriving()
    angles = torch.stack([forth, turned / true]).angle().rad2deg()
    assert np.cov(angles) / 20**2 == pytest.approx(np.eye(2), abs=0.07)


def test_each_device_has_its_own_line_of_sight_and_scatter():
    def first_hop(k_db, transmitters, index=0):
        medium = air.ParallelMedium(
            air.RicianChannel(6, 2, 64, k_db=k_db, transmitters=transmitters)
        )
        medium.redraw(index)
        return medium.truth.hops[0].numpy()

    ranks = [np.linalg.matrix_rank(first_hop(np.inf, count), 1e-3) for count in (1, 2, 3)]
    assert ranks == [1, 2, 3]
    scatter = np.concatenate([first_hop(-np.inf, 3, index) for index in range(20)])
    assert abs(np.cov(scatter.T)) == pytest.approx(np.eye(6), abs=0.1)


def test_a_device_twice_as_far_away_arrives_with_half_the_amplitude():
    room = {"rx_pose": [0, 0, 0, 0], "surface_poses": [[4, 4, 0, -90]], "carrier_hz": 3e9}
    room |= {"tx_pose": [8, 0, 0, 180], "k_db": np.inf, "direct_db": 0, "transmitters": 2}

    def amplitudes(**poses):
        medium = air.DirectMedium(air.GeometricChannel(2, 1, 4, **room, **poses))
        return medium.truth.direct[0].abs().numpy()

    free_space = 299792458 / 3e9 / (4 * np.pi)
    close(
        amplitudes(tx_poses=[[5, 0, 0, 180], [10, 0, 0, 180]]), free_space / np.array([5, 10]), 1e-3
    )
    close(amplitudes(), free_space / np.array([10, 6]), 1e-3)
    with pytest.raises(InputError, match="2 transmitters, but tx_poses places 1"):
        amplitudes(tx_poses=[[5, 0, 0, 180]])


def test_devices_in_one_array_draw_a_warning_unless_it_is_recorded(warnings_logged):
    air.AirLinear(4, 2, air.ArrayChannel(gaussian(8, 4), gaussian(2, 8)), transmitters=2)
    assert not warnings_logged
    air.AirLinear(4, 2, air.RicianChannel(4, 2, 8), transmitters=2)
    assert "transmitters=[2, 2]" in warnings_logged[0]


def two():
    return air.RicianChannel(4, 4, 8, transmitters=2)


def faulty(*impairments):
    return air.ParallelMedium(two(), None, impairments)


REFUSALS = {
    "share 6 inputs equally. Use 4 or 8 inputs, or one of .*: 1, 2\\.": lambda: air.AirLinear(
        6, 2, air.RicianChannel(4, 4, 8), transmitters=4
    ),
    "Use 3 or 6 transmit antennas, or one of .*: 1, 2, 4\\.": lambda: air.RicianChannel(
        4, 4, transmitters=3
    ),
    "Use 5 inputs and 5 transmit antennas": lambda: air.solve(np.eye(4), two(), transmitters=5),
    "6 inputs and 5 antennas in all": lambda: air.AirLinear(4, 2, two(), transmitters=DEVICES),
    r"\[1, 1, 1, 1\] antennas, and the channel's have \[2, 2\]": lambda: air.AirLinear(
        4, 2, two(), transmitters=4
    ),
    "must list each device's antennas, 4 in all": lambda: air.RicianChannel(
        4, 4, transmitters=[1, 2]
    ),
    "a list of Transmitter": lambda: air.AirLinear(4, 2, two(), transmitters=[2, 2]),
    "transmitters=0 must be a whole number": lambda: air.AirLinear(4, 2, two(), transmitters=0),
    "antennas=1.5": lambda: Transmitter(1, 1.5),
    "To mute a device, use Silence": lambda: Transmitter(1, 1, 0),
    "transceiver=diagonal lacks": lambda: air.AirLinear(
        4, 4, two(), transceiver="diagonal", transmitters=2
    ),
    "transmitters=2 needs .*ActiveSurface": lambda: air.AirLinear(
        4, 4, air.ParallelMedium(two(), air.ActiveSurface()), transmitters=2
    ),
    "AlternatingSolver solves for one transmitter": lambda: air.solve(
        np.eye(4), two(), solver=air.AlternatingSolver(), transmitters=2
    ),
    r"names the transmitters \[3\], and the link has 2": lambda: air.AirLinear(
        4, 4, faulty(air.Silence([3])), transmitters=2
    ),
    "counted from 1": lambda: air.Silence([0]),
    "probability=1": lambda: air.Silence(probability=1),
    "std_deg=nan": lambda: air.SyncError(np.nan),
    "pilots .*SyncError": lambda: faulty(air.SyncError(5), air.Pilots(1, 10, 0)),
    "keep their phase.*SyncError": lambda: air.AdaptiveLinear(4, 4, faulty(air.SyncError(5))),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_what_cannot_be_is_refused_with_its_cause(words):
    with pytest.raises(InputError, match=words):
        REFUSALS[words]()
