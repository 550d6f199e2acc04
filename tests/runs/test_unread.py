"""A key that the user changes either changes the run, or draws one warning or a refusal."""

import itertools
import re
import shlex
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningDataModule
from support import QUICK, ROOT
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from airfc_lightning import runs
from airfc_lightning.config.composing import as_current_job, compose, plain
from airfc_lightning.config.flat import flatten, unflatten
from airfc_lightning.config.overrides import prepare_overrides
from airfc_lightning.config.saved import _defaults, _from_checkpoint, settings_of, solve_settings_of
from airfc_lightning.config.schema import RunSettings, parse
from airfc_lightning.errors import InputError
from airfc_lightning.link.power import PowerNormalisation
from airfc_lightning.modes import MODES
from airfc_lightning.reports.dashboards import Dashboards
from airfc_lightning.runs import job
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.unread import unread_warning


class Blobs(LightningDataModule):
    """The smallest images that the paper's network takes."""

    def __init__(self, batch_size: int, name: str = ""):
        super().__init__()
        images = torch.rand(48, 1, 8, 8, generator=torch.Generator().manual_seed(0))
        labels = torch.arange(48) % 2
        images += 3 * labels.view(-1, 1, 1, 1)
        self.images, self.batch_size = TensorDataset(images, labels), batch_size

    def train_dataloader(self):
        return DataLoader(self.images, self.batch_size)

    val_dataloader = test_dataloader = train_dataloader


class Plain(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Flatten(), nn.Linear(64, 4), nn.Tanh(), nn.Linear(4, 2))


@pytest.fixture(autouse=True)
def importable_parts(monkeypatch):
    monkeypatch.setitem(sys.modules, "unread_parts", sys.modules[__name__])


def warning_for(*commands, config_dir=None):
    """What these jobs draw together, without running them."""
    jobs = []
    for command in commands:
        config = compose("train", prepare_overrides(shlex.split(command)), config_dir)
        with as_current_job(config, Path()):
            jobs.append((settings_of(config, config.hydra), config.hydra))
    return unread_warning(jobs)


def named_in(warning):
    lists = re.findall(r"(?:^|\. )([\w., ]+?) (?:is|are) not used", warning)
    return {key for keys in lists for key in re.split(", | and ", keys)}


OWN = "network._target_=unread_parts.Plain"


@pytest.mark.parametrize(
    ("command", "unread"),
    [
        (
            "solver=joint solver.restarts=2 network.layers=fc",
            "solver solver.restarts network.layers",
        ),
        ("mode=digital channel=sim link.P_max_db=0", "channel link.P_max_db"),
        ("mode=distributed optimizer.surface_lr=1", "optimizer.surface_lr"),
        ("mode=distributed optimizer.surface_lr=1 ris.tunable=true", ""),
        ("mode=emulation optimizer.lr=1 trainer.max_epochs=2", ""),
        ("mode=coded optimizer.lr=1 teacher=t.ckpt experiment=quick", "optimizer.lr"),
        (f"{OWN} solver=joint teacher=t.ckpt network.layers=fc optimizer.lr=1", ""),
        ("network.fine_tune=weights penalty.power=1", "network.fine_tune"),
        (f"{OWN} mode=emulation network.fine_tune=weights", "network.fine_tune"),
        (f"{OWN} network.fine_tune=weights penalty.power=1", "penalty.power"),
        (f"{OWN} network.mixer=true link.budget=per_sample", "network.mixer link.budget"),
        ("impairments.pilots.power_db=3 impairments.pilots.repeats=1", ""),
        ("impairments.ageing.interval_s=1 impairments.ageing.doppler_hz=1", ""),
        ("impairments.amplifier.smoothness=1", "impairments.amplifier.smoothness"),
        ("impairments.amplifier.smoothness=1 impairments.amplifier.backoff_db=3", ""),
        ("medium=direct ris=quantized ris.bits=2 ris.M=8", "ris ris.bits ris.M"),
        ("mode=distributed medium=direct", ""),
        ("channel=sim channel.coherence=5", "channel.coherence"),
        ("channel=sim channel.coherence=5 channel.fading=true", ""),
        ("channel.K_db=inf channel.coherence=5", "channel.coherence"),
        ("channel=sim channel.coherence=5 impairments.estimation.error_db=-9", ""),
        ("channel=outdoor link.noise_db=-90", ""),
        ("channel=outdoor channel.noise_figure_db=3 channel.bandwidth_hz=1e5", ""),
        ("channel=outdoor channel.noise_figure_db=3 link.noise_db=-90", "channel.noise_figure_db"),
        ("channel=file channel.path=room.npz ris.M=8", "ris.M"),
        ("channel=file channel.path=room.npz channel.bandwidth_hz=1e6 link.noise_db=-90", ""),
        ("channel=indoor energy.element_w=1", ""),
        ("energy.element_w=1", "energy.element_w"),
        ("test.redraw=[faults]", "test.redraw"),
        ("test.redraw=[fading]", ""),
        ("mode=digital link.P_max_dbm=20", "link.P_max_db"),
        ("ris=relaxed penalty.surface=1", ""),
        ("optimizer.schedule=constant optimizer.decay_epochs=3", "optimizer.decay_epochs"),
        ("mode=digital link.P_max_db=10 ris=unit", ""),
    ],
)
def test_the_warning_names_just_the_unread_keys(command, unread):
    assert named_in(warning_for(command)) == set(unread.split())


def test_a_bandwidth_beside_a_given_noise_keeps_its_other_use():
    said = warning_for("channel=indoor channel.bandwidth_hz=1e5 link.noise_db=-90")
    assert said.startswith("channel.bandwidth_hz is not used for the noise") and "air time" in said


def test_a_sweep_is_warned_only_of_what_makes_its_jobs_repeat_or_none_reads():
    def sweep(*axes):
        return warning_for(*map(" ".join, itertools.product(*map(str.split, axes))))

    modes = "mode=centralized mode=emulation"
    assert sweep(modes, "solver.restarts=2") == ""
    assert named_in(sweep(modes, "coded.gap_db=2")) == {"coded.gap_db"}
    assert sweep("mode=digital mode=coded", "link.P_max_db=0 link.P_max_db=5") == ""
    said = sweep(modes, "solver.restarts=1 solver.restarts=2")
    assert said.startswith("solver.restarts is not used by 2 of the 4 jobs, because mode=central")


def test_each_command_warns_once_and_before_its_work(command, warnings_logged, monkeypatch):
    def work(*_, **__):
        raise OSError(f"{len(warnings_logged)} said")

    np.save("w.npy", np.eye(2))
    monkeypatch.setattr(job, "load_teacher", work)
    monkeypatch.setattr("airfc_lightning.runs.solve_job.solve", work)
    monkeypatch.setattr("airfc_lightning.sweeps.grid.Grid.launch", work)
    idle = "impairments.pilots.power_db=3", "impairments.ageing.interval_s=2"
    for arguments in (
        ("train", "mode=emulation", *QUICK),
        ("train", "-m", "mode=emulation", "seed=0,1", *QUICK),
        ("solve", "weight=w.npy", "output=out.npz"),
    ):
        warnings_logged.clear()
        with pytest.raises(SystemExit, match="error: 1 said"):
            command(*arguments, *idle)
        assert named_in(warnings_logged[0]) == {text.partition("=")[0] for text in idle}


@pytest.mark.slow
def test_no_group_draws_the_warning_by_itself():
    groups = ("mode", "ris", "medium", "channel", "experiment")
    for path in (path for group in groups for path in (ROOT / "conf" / group).glob("*.yaml")):
        missing = re.findall(r"(\w+): \?{3}", path.read_text(encoding="utf-8"))
        values = {"path": "a.npz", "tx_ports": "[1]", "rx_ports": "[2]"}
        needed = "".join(f" {path.parent.name}.{key}={values[key]}" for key in missing)
        assert warning_for(f"{path.parent.name}={path.stem}{needed}") == "", path


@pytest.mark.slow
def test_no_documented_command_draws_the_warning(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md"), ROOT / "conf/train.yaml"]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages).replace("\\\n", " ")
    commands = re.findall(
        r"airfc-train((?: +(?:-m|[\w.+/]+=[^\s`)]+))+)", re.sub("[\"']", "", text)
    )
    # These need a run, or a file that their page writes.
    commands = [own for own in commands if not re.search("resume=|experiment=points", own)]
    assert len(commands) > 15
    for command in commands:
        pairs = (own.split("=", 1) for own in command.split() if not re.match("-m|hydra", own))
        axes = [[f"{k}={v}" for v in re.split(r",(?![^\[]*\])", values)[:3]] for k, values in pairs]
        axes = [axis[:1] if axis[0].startswith("seed=") else axis for axis in axes]
        jobs = map(" ".join, itertools.product(*axes))
        assert warning_for(*jobs, config_dir=str(ROOT / "examples/conf")) == "", command


TINY = {
    "data._target_": "unread_parts.Blobs",
    "data.batch_size": 8,
    "trainer.max_epochs": 1,
    "trainer.limit_train_batches": 3,
    "trainer.limit_val_batches": 0,
    "trainer.limit_test_batches": 2,
    "ris.M": 4,
    "link.P_max_db": -5,
    "solver.max_iterations": 4,
}
# Another value for each key. A new key needs one here, or a place in CHANGES_NO_RESULT.
TRIALS = {
    "seed": 1,
    "teacher": "teacher/checkpoints/last.ckpt",
    "data.batch_size": 6,
    "network.layers": "1",
    "network.exclude": "1",
    "network.mixer": False,
    "network.middle": False,
    "network.fine_tune": "weights",
    "ris.L": 2,
    "ris.M": 6,
    "ris.tunable": False,
    "channel.K_db": 0,
    "channel.gain_db": -3,
    "channel.direct_db": 0,
    "channel.coherence": 1,
    "channel.subcarriers": 2,
    "channel.spacing_hz": 6e4,
    "channel.delay_spread_s": 1e-7,
    "channel.prefix_s": 1e-6,
    "link.uses": 2,
    "link.transmitters": 2,
    "impairments.sync.std_deg": 30,
    "impairments.silence.transmitters": [1],
    "impairments.silence.probability": 0.5,
    "link.P_max_db": 0,
    "link.noise_db": 5,
    "link.N_tx": 3,
    "link.N_rx": 3,
    "link.transceiver": "scalar",
    "link.budget": "per_sample",
    "link.whiten": True,
    "impairments.estimation.error_db": -5,
    "impairments.pilots.repeats": 1,
    "impairments.pilots.power_db": 0,
    "impairments.ageing.doppler_hz": 200,
    "impairments.ageing.interval_s": 0.1,
    "impairments.phase_error.std_deg": 30,
    "impairments.dead_elements.fraction": 0.5,
    "impairments.mismatch.std_db": 3,
    "impairments.mismatch.std_deg": 30,
    "impairments.dac.bits": 1,
    "impairments.adc.bits": 1,
    "impairments.amplifier.backoff_db": 0,
    "impairments.amplifier.smoothness": 1,
    "impairments.amplifier.path": "amplifier.npz",  # Refused without a back-off.
    "solver.objective": "activations",
    "solver.tolerance": 0.9,
    "solver.max_iterations": 1,
    "solver.restarts": 6,
    "solver.phase_steps": 3,
    "optimizer.lr": 0.1,
    "optimizer.surface_lr": 0.3,
    "optimizer.schedule": "constant",
    "optimizer.decay_epochs": 5,
    "penalty.power": 0,
    "penalty.surface": 0,
    "adaptive.power_range_db": [-9, 0],
    "adaptive.pool": 3,
    "coded.gap_db": 6,
    "energy.amplifier_efficiency": 0.1,
    "energy.conversion_j": 1.0,
    "energy.multiplication_j": 1.0,
    "energy.element_w": 1.0,
    "test.draws": 2,
    "test.redraw": ["fading"],
    "trainer.max_epochs": 2,
    "trainer.limit_train_batches": 2,
    "trainer.limit_test_batches": 1,
}
# Where and how a run is done, rounded and watched. Keys that choose a part are tried as groups.
CHANGES_NO_RESULT = (
    r"threads|monitor|callbacks|logger\..*|data\.(root|mirror)|resume|checkpoint"
    r"|trainer\.(accelerator|devices|precision|limit_val_batches)"
)
CHOOSES_A_PART = r"mode|data\.(name|image_size|channels)|.*\._target_"


class Setup:
    """A tiny run and its variants. Hydra composes it once, as that takes longer than a run."""

    def __init__(self, groups, keys=()):
        self.config = compose("train", groups.split())
        self.keys, self.saved = flatten(plain(self.config)) | TINY | dict(keys), None
        mode = MODES[self.keys["mode"]]
        # Unset, the mixer is on just where the link is trained.
        self.trials = TRIALS | {"network.mixer": not (mode.trains and mode.has_link)}

    def settings(self, changes):
        if self.saved is None:
            return parse(RunSettings, unflatten(self.keys | changes))
        given = _defaults() | {"trainer.limit_val_batches": 0, "trainer.limit_test_batches": 2}
        given = unflatten(given | changes | {"checkpoint": str(self.saved)})
        return _from_checkpoint(
            self.saved, given, set(changes), [self.keys["data._target_"], OWN.partition("=")[2]]
        )

    def is_warned_of(self, key):
        return key in named_in(
            unread_warning([(self.settings({key: self.trials[key]}), self.config.hydra)])
        )

    def result(self, changes, folder="trial"):
        one = job.Job(self.settings(changes), RunFolder(Path(folder).absolute()), draws=False)
        figures = one.run().metrics
        del figures["data"]
        figures = {key: own for key, own in figures.items() if not key.startswith("adaptive/")}
        figures.pop("cost/pilot_uses", None)  # Pilots that nothing needs still count as sent.
        learnt = (own.detach().flatten().tolist() for own in one.parts.network.parameters())
        return figures | dict(enumerate(itertools.chain(*learnt)))

    def faults(self, tries_read_keys):
        """The keys that are ignored in silence, and those that count in spite of a warning."""
        usual = pytest.approx(
            self.result({}, "tested" if self.saved else "saved"), 1e-6, nan_ok=True
        )
        now, unread, silent = flatten(self.settings({}).model_dump()), {}, []
        for key in (key for key in TRIALS if key in now and now[key] != self.trials[key]):
            with suppress(InputError):
                if self.is_warned_of(key):
                    unread[key] = self.trials[key]
                elif tries_read_keys and self.result({key: self.trials[key]}) == usual:
                    silent.append(key)
        assert unread
        with suppress(InputError):
            if self.result(unread) == usual:
                return silent, []
        return silent, [key for key in unread if self.differs(key, usual)]

    def differs(self, key, usual):
        with suppress(InputError):
            return self.result({key: self.trials[key]}) != usual
        return False


def test_every_key_of_the_schema_has_a_trial_value():
    for mode in MODES:
        config = plain(compose("train", [f"mode={mode}"]))
        keys = flatten(parse(RunSettings, config).model_dump())
        exempt = re.compile(f"{CHANGES_NO_RESULT}|{CHOOSES_A_PART}")
        assert [key for key in keys if key not in TRIALS and not exempt.fullmatch(key)] == []


# In a shorter or smaller search for capacity, the tolerance or the restarts would not matter.
LONGER = {"solver.max_iterations": 12, "ris.M": 16}
KEYS_OF = {"coded": LONGER, "adaptive": LONGER | {"adaptive.pool": 2}}
CONVERTED = {"network._target_": "unread_parts.Plain", "link.N_tx": 4, "link.N_rx": 4}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("groups", "keys", "tries_read_keys"),
    [
        *((f"mode={mode}", KEYS_OF.get(mode, {}), True) for mode, own in MODES.items()),
        ("", CONVERTED, True),
        ("medium=direct", {}, False),
        ("mode=emulation ris=fixed", {"teacher": TRIALS["teacher"]}, False),
        ("mode=distributed", {"impairments.ageing.doppler_hz": 100}, False),
        ("channel=sim", {"ris.L": 1}, False),
        ("ris=none", {"channel.direct_db": 0}, False),
    ],
)
def test_a_changed_key_counts_or_is_named_and_never_both(
    groups, keys, tries_read_keys, monkeypatch
):
    monkeypatch.setattr(job, "open_dashboards", lambda *_: Dashboards([]))  # For speed.
    # So short a run may never pass its budget, and the penalty would then stay zero.
    monkeypatch.setattr(PowerNormalisation, "excess", lambda self: self.log_share.exp().sum())
    setup = Setup(groups, keys)
    setup.result({"mode": "digital", "seed": 7}, "teacher")
    found = {"airfc-train": setup.faults(tries_read_keys)}
    setup.saved = Path("saved/checkpoints/last.ckpt").absolute()
    # To save time, one trained link and one solved link stand for the others here.
    found["airfc-eval"] = setup.faults(groups in ("mode=centralized", "mode=emulation"))
    assert found == {"airfc-train": ([], []), "airfc-eval": ([], [])}, str(found)


def test_a_files_band_keys_are_read_only_with_several_subcarriers():
    np.savez("paths.npz", Hd=np.ones((2, 2, 3)), tau=np.zeros(3))
    keys = "channel=file channel.path=paths.npz channel.hd_axes=rtp channel.bandwidth_hz=1e6"
    keys += " channel.delay_key=tau channel.spacing_hz=3e4 channel.prefix_s=1e-6"
    unread = {"channel.delay_key", "channel.spacing_hz", "channel.prefix_s"}
    assert named_in(warning_for(keys)) == unread
    assert named_in(warning_for(f"{keys} channel.subcarriers=4")) == {"channel.bandwidth_hz"}


def test_a_solve_has_no_air_time_for_a_files_bandwidth():
    np.save("w.npy", np.eye(2))
    np.savez("c.npz", H1=np.eye(2), H2=np.eye(2))
    keys = "weight=w.npy output=out.npz channel=file channel.path=c.npz channel.bandwidth_hz=1e6"
    config = compose("solve", keys.split())
    with as_current_job(config, Path()):
        settings = solve_settings_of(config, config.hydra)
    assert named_in(unread_warning([(settings, config.hydra)])) == {"channel.bandwidth_hz"}


def test_the_seed_does_nothing_in_the_test_of_a_digital_network(warnings_logged):
    runs.run(*QUICK, "mode=digital", "hydra.run.dir=digital")
    runs.run("checkpoint=digital", "seed=3")
    assert named_in(warnings_logged[-1]) == {"seed"}
