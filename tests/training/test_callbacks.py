import copy
import csv
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn

from airfc_lightning import AirLinear, RicianChannel
from airfc_lightning.errors import InputError
from airfc_lightning.physical.impairments import Ageing, EstimationError
from airfc_lightning.physical.media import ParallelMedium
from airfc_lightning.physical.medium import Medium
from airfc_lightning.seeding import stream
from airfc_lightning.training.channel_schedule import ChannelSchedule
from airfc_lightning.training.emulation import Emulation
from airfc_lightning.training.link_meter import LinkMeter, Reading
from airfc_lightning.training.link_monitor import LinkMonitor

INPUTS = torch.randn(5, 4, 3, dtype=torch.complex64, generator=stream(0, "inputs"))

LEVELS = ("link/radiated_power", "link/snr_db")


class Endless:
    """A loader without a length."""

    def __init__(self, batches=INPUTS):
        self.batches = batches

    def __iter__(self):
        return iter(self.batches)


class Loader(Endless):
    def __len__(self):
        return len(self.batches)


class Doubler(Medium):
    """A black box, H = 2 I."""

    calls = 0

    def forward(self, signal):
        self.calls += 1
        return 2 * signal

    def reverse(self, signal):
        return 2 * signal

    def matrix(self):
        return 2 * torch.eye(3, dtype=torch.complex64)


def simulated(*impairments):
    return ParallelMedium(RicianChannel(3, 3), impairments=impairments)


class Sender(LightningModule):
    """Notes the channel of each batch, and by NumPy what it sends and what arrives."""

    def __init__(self, medium=None, **options):
        super().__init__()
        options = {"budget": None, "noise_db": -3.0} | options
        self.link = AirLinear(3, 3, medium or simulated(), **options)
        self.channels, self.sent, self.arrived = ({"train": [], "eval": []} for _ in range(3))

    def training_step(self, batch, index, dataloader_idx=0):
        phase, medium = "train" if self.training else "eval", self.link.medium
        if not isinstance(medium, Doubler):
            sent = batch.numpy() @ self.link.precoder_matrix().detach().numpy().T
            self.channels[phase].append(medium.truth.matrices[0].clone())
            self.sent[phase].append(sent)
            self.arrived[phase].append(sent @ medium.true_matrix().detach().numpy().T)
        return (self.link(batch) - batch).abs().square().mean()

    validation_step = test_step = predict_step = training_step

    def configure_optimizers(self):
        return torch.optim.Adam([p for p in self.parameters() if p.requires_grad], 1e-2)

    def expected(self, phase, batches=slice(None)):
        sent, arrived = np.array(self.sent[phase][batches]), np.array(self.arrived[phase][batches])
        return {
            "link/radiated_power": np.mean(np.sum(abs(sent) ** 2, -1)),
            "link/snr_db": 10 * np.log10(np.mean(abs(arrived) ** 2)) + 3,
        }


def trainer_with(*callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    return Trainer(
        accelerator="cpu", callbacks=list(callbacks), enable_checkpointing=saves, **quiet | options
    )


def drawn(phase, *indices):
    medium, channels = simulated(), []
    for index in indices:
        medium.redraw(index, phase)
        channels.append(medium.truth.matrices[0].clone())
    return channels


def levels(monitor):
    return {name: monitor.metrics()[name] for name in LEVELS if name in monitor.metrics()}


def logged(trainer, pattern="{}"):
    return {name: float(trainer.callback_metrics[pattern.format(name)]) for name in LEVELS}


def hooks_on(module):
    return sum(len(part._forward_hooks) for part in module.modules())


def assert_same(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@pytest.mark.parametrize("loader", [Loader(), Endless()])
def test_training_counts_batches_across_epochs_and_validations(loader):
    module = Sender()
    options = {"max_epochs": 2, "val_check_interval": 3, "accumulate_grad_batches": 2}
    trainer_with(ChannelSchedule(2), **options).fit(module, loader, loader)
    assert_same(module.channels["train"], drawn("train", 0, 0, 1, 1, 2, 2, 3, 3, 4, 4))
    assert_same(module.channels["eval"], drawn("validation", 0, 0, *[0, 0, 1, 1, 2] * 2))


@pytest.mark.parametrize("stage", ["test", "predict"])
def test_every_loader_of_a_test_or_prediction_sees_the_test_sequence(stage):
    module = Sender()
    getattr(trainer_with(ChannelSchedule(2)), stage)(module, [Loader(), Endless()])
    assert_same(module.channels["eval"], drawn("test", *[0, 0, 1, 1, 2] * 2))
    assert_same(module.link.medium.state_dict(), simulated().state_dict())


def test_every_loader_ages_from_trainings_channel():
    module = Sender(simulated(Ageing(100)))
    trainer_with(ChannelSchedule()).validate(module, [Loader(), Loader()], verbose=False)
    channels = module.channels["eval"]
    assert_same(channels[5:], channels[:5])
    assert not torch.equal(channels[0], channels[4])


def test_a_checkpoint_after_validation_holds_trainings_channel(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="link/snr_db", save_on_train_epoch_end=False)
    trainer = trainer_with(saver, ChannelSchedule(2), LinkMonitor(), max_epochs=1)
    trainer.fit(Sender(), Loader(), Loader())
    saved = Sender.load_from_checkpoint(saver.best_model_path)
    assert_same([saved.link.medium.truth.matrices[0]], drawn("train", 2))


@pytest.mark.parametrize("loader", [Loader(), Endless()])
@pytest.mark.parametrize("has_callback_state", [True, False])
def test_a_resumed_fit_is_exact(tmp_path, loader, has_callback_state):
    whole, resumed = Sender(simulated(Ageing(100))), Sender(simulated(Ageing(100)))
    saver = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    first = trainer_with(ChannelSchedule(3), LinkMonitor(), saver, max_epochs=2)
    first.fit(whole, loader)
    path = tmp_path / "epoch=0.ckpt"
    if not has_callback_state:
        torch.save(torch.load(path) | {"callbacks": {}}, path)
    second = trainer_with(ChannelSchedule(3), LinkMonitor(), max_epochs=2)
    second.fit(resumed, loader, ckpt_path=path)
    assert_same(resumed.state_dict(), whole.state_dict())
    assert logged(second, "train/{}") == logged(first, "train/{}")


def test_an_epoch_resumed_halfway_keeps_its_first_half(tmp_path):
    whole, resumed, same = Sender(), Sender(), Loader(INPUTS[[0] * 5])
    saver = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, every_n_train_steps=3)
    trainer_with(ChannelSchedule(2), LinkMonitor(), saver, max_epochs=1).fit(whole, same)
    trainer = trainer_with(ChannelSchedule(2), LinkMonitor(), max_epochs=1)
    trainer.fit(resumed, same, ckpt_path=tmp_path / "step=3.ckpt")
    assert_same(resumed.channels["train"], drawn("train", 1, 2))
    assert logged(trainer, "train/{}") == pytest.approx(whole.expected("train"), rel=1e-5)


@pytest.mark.parametrize("impairments", [(), (EstimationError(-3),)])
def test_the_monitor_measures_on_the_true_channel(impairments):
    module, monitor = Sender(simulated(*impairments)), LinkMonitor()
    trainer = trainer_with(monitor, ChannelSchedule(2), max_epochs=2, val_check_interval=3)
    trainer.fit(module, Loader(), Loader())
    last = slice(-5, None)
    assert logged(trainer, "train/{}") == pytest.approx(module.expected("train", last), rel=1e-5)
    assert levels(monitor) == pytest.approx(module.expected("eval", last), rel=1e-5)
    assert logged(trainer) == pytest.approx(levels(monitor))
    assert hooks_on(module) == 0


def test_each_loader_is_logged_apart_and_metrics_pool_them():
    module, monitor = Sender(), LinkMonitor()
    trainer = trainer_with(monitor)
    trainer.test(module, [Loader(), Loader(3 * INPUTS[:2])], verbose=False)
    for loader, batches in enumerate([slice(5), slice(5, None)]):
        assert logged(trainer, f"{{}}/dataloader_idx_{loader}") == pytest.approx(
            module.expected("eval", batches), rel=1e-5
        )
    assert levels(monitor) == pytest.approx(module.expected("eval"), rel=1e-5)


def test_predictions_report_to_the_loggers(tmp_path):
    module = Sender()
    trainer_with(LinkMonitor(), logger=CSVLogger(tmp_path, "", "")).predict(module, Loader())
    (row,) = csv.DictReader((tmp_path / "metrics.csv").read_text().splitlines())
    assert float(row["link/snr_db"]) == pytest.approx(module.expected("eval")["link/snr_db"], 1e-5)


@pytest.mark.parametrize("distributed", [True, False])
def test_a_black_box_is_not_called_for_the_monitor(distributed):
    module, monitor = (
        Sender(Doubler(3, 3), budget="per_batch", distributed=distributed),
        LinkMonitor(),
    )
    module.link.medium.calls = 0
    trainer = trainer_with(monitor, max_epochs=1)
    trainer.fit(module, Loader())
    assert module.link.medium.calls == 5 * distributed
    assert ("train/link/snr_db" in trainer.callback_metrics) == distributed
    # P = 10 is shared by 4 channel uses, and arrives 4 times as strong on 3 antennas.
    trainer.test(Sender(Doubler(3, 3), budget="per_batch"), Loader(), verbose=False)
    assert levels(monitor) == pytest.approx(
        {"link/radiated_power": 2.5, "link/snr_db": 10 * math.log10(2.5 * 4 / 3) + 3}, rel=1e-5
    )


def test_a_noiseless_link_has_no_snr():
    monitor = LinkMonitor()
    trainer_with(monitor).test(Sender(noise_db=-math.inf), Loader(), verbose=False)
    assert list(levels(monitor)) == ["link/radiated_power"]


def test_an_exception_leaves_no_hook_and_trainings_channel():
    module = Sender()
    with pytest.raises(ValueError, match="matmul"):
        trainer_with(ChannelSchedule(1), LinkMonitor()).test(module, Loader(INPUTS[..., :2]))
    assert hooks_on(module) == 0
    assert_same(module.link.medium.state_dict(), simulated().state_dict())


def test_copies_made_while_measuring_are_not_measured():
    link, reading = Sender().link.eval(), Reading()
    LinkMeter(link).start(reading)
    for twin in (copy.deepcopy(link), pickle.loads(pickle.dumps(link)), link):
        twin(INPUTS[0])
    assert reading.sums["uses"] == 4


def test_the_meter_averages_over_vmap():
    link, mapped, plain = Sender().link.eval(), Reading(), Reading()
    meter = LinkMeter(link)
    meter.start(mapped)
    torch.vmap(link, in_dims=(0, None))(INPUTS, torch.zeros(()))
    meter.start(plain)
    link(INPUTS)
    assert mapped.figures() == pytest.approx(plain.figures(), rel=1e-5)


def test_stacked_modules_are_walked_instead():
    module, other = Sender(), Sender()
    module.stacked_modules = [other]
    trainer_with(ChannelSchedule(2), max_epochs=1).fit(module, Loader())
    assert_same([other.link.medium.truth.matrices[0]], drawn("train", 2))
    assert_same(module.channels["train"], drawn("train", *[0] * 5))


@pytest.mark.parametrize("callback", [ChannelSchedule, LinkMonitor])
def test_a_module_without_a_link_gets_a_warning(callback, caplog):
    module = Sender()
    module.stacked_modules = [nn.Identity()]
    trainer_with(callback(), max_epochs=2).fit(module, Loader(), Loader())
    assert caplog.text.count("Sender holds no link") == 1


@pytest.mark.parametrize("callback", [ChannelSchedule, Emulation])
@pytest.mark.parametrize("coherence", [0, -1, 2.5, True, "2"])
def test_a_bad_coherence_is_refused(callback, coherence):
    with pytest.raises(InputError, match="coherence="):
        callback(coherence)


def test_two_schedules_are_refused():
    with pytest.raises(InputError, match="Keep one"):
        trainer_with(ChannelSchedule(), Emulation()).test(Sender(), Loader())


class Uneven(Sender):
    def test_dataloader(self):
        return Endless(INPUTS[:4] if self.global_rank == 0 else 3 * INPUTS[4:])


@pytest.mark.slow
def test_ranks_with_unequal_shares_are_summed():
    subprocess.run([sys.executable, __file__], check=True, timeout=600)


if __name__ == "__main__":
    alone = Sender()
    trainer_with().test(alone, Loader([*INPUTS[:4], 3 * INPUTS[4]]), verbose=False)
    spawned = trainer_with(ChannelSchedule(), LinkMonitor(), strategy="ddp_spawn", devices=2)
    spawned.test(Uneven(), verbose=False)
    assert logged(spawned) == pytest.approx(alone.expected("eval"), rel=1e-5)
