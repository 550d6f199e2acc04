import numpy as np
import pytest
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from airfc_lightning import JointSolver, RicianChannel, convert
from airfc_lightning.errors import InputError
from airfc_lightning.layers.linear import ComplexLinear
from airfc_lightning.physical.response import Opaque
from airfc_lightning.seeding import stream
from airfc_lightning.training.emulation import Emulation
from airfc_lightning.training.link_meter import LinkMeter, Reading

INPUTS = torch.randn(5, 8, 3, dtype=torch.complex64, generator=stream(0, "inputs"))
BATCHES = INPUTS.unbind()


class Loader:
    def __iter__(self):
        return iter(BATCHES)

    def __len__(self):
        return len(BATCHES)


class Emulated(LightningModule):
    def __init__(self):
        super().__init__()
        digital = nn.Sequential(ComplexLinear(3, 3, False, stream(0, "weight")))
        self.weight = digital[0].matrix.detach().numpy().copy()
        solver = JointSolver(max_iterations=2)
        self.network = convert(
            digital, RicianChannel(3, 3), INPUTS[0], objective="weights", solver=solver
        )
        self.errors = []

    def training_step(self, batch, index):
        return self.network(batch).abs().square().mean()

    def validation_step(self, batch, index, dataloader_idx=0):
        self.errors.append(self.errors_by_numpy())

    test_step = predict_step = validation_step

    @torch.no_grad()
    def errors_by_numpy(self):
        link = self.network[0]
        f1, f2 = link.precoder_matrices().numpy(), link.combiner_matrices().numpy()
        return np.sum(abs(f2 @ link.medium.true_matrix().numpy() @ f1 - self.weight) ** 2)

    def configure_optimizers(self):
        return torch.optim.Adam([p for p in self.parameters() if p.requires_grad], 1e-2)


def trainer_with(*callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    return Trainer(
        accelerator="cpu", callbacks=list(callbacks), enable_checkpointing=saves, **quiet, **options
    )


def state_of(module):
    return {name: value.clone() for name, value in module.state_dict().items()}


def assert_same(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@pytest.mark.parametrize("stage", ["validate", "test", "predict"])
def test_the_callback_solves_once_for_each_realisation(stage):
    module, emulation = Emulated(), Emulation(coherence=2)
    getattr(trainer_with(emulation), stage)(module, Loader())
    assert len(set(emulation.errors)) == len(emulation.histories) == 3
    assert [weight for weight, _ in emulation.errors] == pytest.approx(module.errors[::2], rel=1e-2)
    metrics, energy = emulation.metrics(), np.sum(abs(module.weight) ** 2)
    assert metrics["emulation/sum_error"] == pytest.approx(np.sum(emulation.errors) / 3)
    assert metrics["teacher/weight_energy"] == pytest.approx(energy)
    assert metrics["emulation/relative_error"] == pytest.approx(
        metrics["emulation/sum_error"] / energy
    )


def test_validation_puts_the_link_back_and_a_test_leaves_its_last_one():
    module, trainer = Emulated(), trainer_with(Emulation(2))
    before = state_of(module)
    trainer.validate(module, Loader(), verbose=False)
    assert_same(state_of(module), before)
    trainer.test(module, Loader(), verbose=False)
    assert module.errors_by_numpy() == module.errors[-1] != Emulated().errors_by_numpy()


def test_validation_keeps_what_fine_tuning_learnt():
    plain, validated = Emulated(), Emulated()
    for module in (plain, validated):
        module.network[0].combiners.data.mul_(0.5)
    trainer_with(Emulation(2)).validate(validated, Loader(), verbose=False)
    assert_same(state_of(validated), state_of(plain))
    for module in (plain, validated):
        module.network[0].refit()
    assert len(plain.network[0].tuned_weight) == 1
    assert_same(state_of(validated), state_of(plain))


@pytest.mark.parametrize("training", [True, False])
def test_the_meter_reads_what_crosses_the_medium(training, monkeypatch):
    layer, reading, heard = Emulated().network[0].train(training), Reading(), []
    layer.power.log_share.data.fill_(-0.5)
    layer.folds = False
    LinkMeter(layer).start(reading)
    air = Opaque.carry
    monkeypatch.setattr(Opaque, "carry", lambda *call: heard.append(air(*call)) or heard[-1])
    layer(inputs=3 * INPUTS[1])
    heard = heard[0].detach()
    sent = np.linalg.solve(layer.medium.true_matrix().detach().numpy(), heard[0].numpy().T)
    snr = heard[0].abs().square().mean() / layer.noise.amplitude**2
    assert reading.figures() == pytest.approx(
        {
            "link/radiated_power": np.sum(abs(sent) ** 2) / 8,
            "link/peak_power": np.sum(abs(sent) ** 2, 0).max(),
            "link/snr_db": 10 * np.log10(float(snr)),
        },
        rel=1e-3,
    )


def test_each_loader_is_logged_apart_and_metrics_pool_them():
    emulation = Emulation(2)
    trainer = trainer_with(emulation)
    trainer.test(Emulated(), [Loader(), Loader()], verbose=False)
    assert emulation.errors[:3] == emulation.errors[3:]
    assert emulation.metrics()["emulation/realisations"] == 6
    assert trainer.callback_metrics["emulation/realisations/dataloader_idx_1"] == 3
    assert "emulation/realisations" not in trainer.callback_metrics


def test_validating_does_not_change_what_fitting_learns():
    plain, validated = Emulated(), Emulated()
    trainer_with(Emulation(4), max_epochs=2).fit(plain, Loader())
    trainer = trainer_with(Emulation(4), max_epochs=2, val_check_interval=3, limit_val_batches=1)
    trainer.fit(validated, Loader(), Loader())
    assert_same(state_of(validated), state_of(plain))
    # Batches 5 to 9 meet the realisations drawn at 4 and at 8.
    assert trainer.callback_metrics["train/emulation/realisations"] == 2


def test_a_resumed_fit_is_exact(tmp_path):
    whole, resumed = Emulated(), Emulated()
    saver = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    first = trainer_with(Emulation(4), saver, max_epochs=2)
    first.fit(whole, Loader())
    second = trainer_with(Emulation(4), max_epochs=2)
    second.fit(resumed, Loader(), ckpt_path=tmp_path / "epoch=0.ckpt")
    assert_same(state_of(resumed), state_of(whole))
    assert second.callback_metrics == first.callback_metrics != {}


def test_a_module_without_a_converted_layer_is_refused():
    module = Emulated()
    module.network = nn.Linear(3, 3)
    with pytest.raises(InputError, match="no converted layer in Emulated"):
        trainer_with(Emulation()).test(module, Loader())
