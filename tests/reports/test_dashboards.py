import math
import pickle
import threading
import warnings
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import torch
import wandb
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.strategies import DDPStrategy
from PIL import Image
from support import rows_of, wandb_runs
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

from airfc_lightning.reports.dashboards import (
    Dashboards,
    csv_logger,
    tensorboard_logger,
    wandb_logger,
)
from airfc_lightning.reports.overview import LinkView
from airfc_lightning.reports.wandb_session import Destination
from airfc_lightning.solvers.problem import History

PLACE, FOLDER, KEY = Destination("airfc-lightning"), Path("run"), "a" * 40
CONFIG = {"ris": {"L": 5, "K": math.inf}, "sizes": [1, 2]}


class Counting(LightningModule):
    """Logs figures that tell their epoch."""

    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)

    def training_step(self, batch):
        self.log("train/loss", 10.0 + self.current_epoch, on_step=False, on_epoch=True)
        return self.layer(batch).sum()

    def validation_step(self, batch):
        self.log("val/loss", 20.0 + self.current_epoch)

    def test_step(self, batch):
        self.log("test/accuracy", 1 / 3)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


class Drawing(Callback):
    def on_train_end(self, trainer, module):
        trainer.logger.log_image("drawn", [np.zeros((4, 4), np.uint8)])


@pytest.fixture(autouse=True)
def fresh_client(tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path / "settings"))
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    wandb.teardown()
    yield
    wandb.teardown()


def wandb_board(name="job", place=PLACE, **options):
    return Dashboards([wandb_logger(place, Path(name), name, "digital", CONFIG, **options)])


def write_settings(**settings):
    Path("settings").mkdir()
    lines = (f"{key} = {value}\n" for key, value in settings.items())
    Path("settings/settings").write_text("[default]\n" + "".join(lines))


def events(version=0):
    return EventAccumulator(f"run/logs/tensorboard/version_{version}").Reload()


def curve(run, name):
    return [(row["epoch"], row[name]) for row in run["history"] if name in row]


def hparams_tab(folder):
    """What TensorBoard's own backend puts in the tab."""
    from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
    from tensorboard.context import RequestContext
    from tensorboard.plugins.base_plugin import TBContext
    from tensorboard.plugins.hparams import api_pb2, backend_context, get_experiment

    runs = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(folder)
    runs.Reload()
    provider = data_provider.MultiplexerDataProvider(runs, folder)
    context = backend_context.Context(TBContext(data_provider=provider))
    tab = get_experiment.Handler(
        RequestContext(), context, "", api_pb2.GetExperimentRequest()
    ).run()
    return {info.name for info in tab.hparam_infos}, {info.name.tag for info in tab.metric_infos}


@pytest.mark.parametrize("devices", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_fit_and_a_second_trainers_test_reach_one_log_of_each_kind(devices):
    own = wandb_logger(PLACE, FOLDER, "job", "digital", CONFIG)
    boards = Dashboards([own, csv_logger(FOLDER), tensorboard_logger(FOLDER)])
    boards.log_settings(CONFIG)
    module, data = Counting(), DataLoader(torch.ones(4, 1))
    quiet = {"enable_progress_bar": False, "enable_checkpointing": False, "accelerator": "cpu"}
    Trainer(
        logger=boards.loggers,
        max_epochs=2,
        devices=devices,
        strategy=DDPStrategy(start_method="spawn") if devices > 1 else "auto",
        callbacks=[Drawing()],
        **quiet,
    ).fit(module, data, data)
    Trainer(logger=boards.loggers, **quiet).test(module, data, verbose=False)
    boards.log_results(
        {"test/accuracy": 1 / 3, "val/loss": 21.0, "power": 2, "snr": math.inf, "mode": "digital"},
        8,
        already_logged={"test/accuracy", "val/loss"},
        confusion=np.eye(2, dtype=int),
        classes=["a", "b"],
        histories=[History([2.0, 1.0])],
        link=LinkView(np.ones(2), [np.ones(3, complex)]),
    )
    Image.new("RGBA", (6, 4)).save("overview.png")
    boards.log_picture(Path("overview.png"))
    boards.log_table("sweep", [{"a": 1}, {"b": math.inf}])
    boards.close(True)
    boards.close(False)

    (run,) = wandb_runs(FOLDER)
    assert (run["id"], run["exit_code"], run["config"]["ris"]["K"]) == (boards.run_id, 0, "inf")
    assert curve(run, "train/loss") == [(1, 10), (2, 11)]
    assert curve(run, "val/loss") == [(1, 20), (2, 21)]
    assert run["axes"]["train/*"] == run["axes"]["val/*"] == "epoch"
    tested = [row for row in run["history"] if "test/accuracy" in row]
    assert tested[-1]["test/accuracy"] == 1 / 3 and not any("epoch" in row for row in tested)
    charts = ("test/confusion", "solver/convergence", "link/spectrum", "link/phases")
    assert {"drawn", "overview", "sweep", "mode", *(f"{c}_table" for c in charts)} <= run["keys"]
    assert boards.is_offline and Path(boards.whereabouts["W&B"].split("sync ")[1]).is_dir()
    assert boards.whereabouts["TensorBoard"].startswith("tensorboard --logdir run/logs")

    rows, board = rows_of("run/logs/csv/version_0/metrics.csv"), events()
    expected = {
        "train/loss": [10, 11],
        "val/loss": [20, 21],
        "test/accuracy": [1 / 3],
        "power": [2],
    }
    for name, values in expected.items():
        assert [float(row[name]) for row in rows if row[name]] == pytest.approx(values)
        assert [event.value for event in board.Scalars(name)] == pytest.approx(values)
    assert board.Images("overview")[0].width == 6
    assert hparams_tab("run/logs") == ({"ris.L", "ris.K", "sizes"}, {"epoch", *expected})


def test_running_again_keeps_the_earlier_log_without_a_warning():
    for loss in (1.0, 2.0):
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            boards = Dashboards([csv_logger(FOLDER), tensorboard_logger(FOLDER)])
            boards.log_epoch({"epoch": 1, "val/loss": loss}, 7)
    for version in (0, 1):  # Read before any close: an epoch is flushed at once.
        (row,) = rows_of(f"run/logs/csv/version_{version}/metrics.csv")
        assert row == {"epoch": "0", "step": "7", "val/loss": f"{version + 1}.0"}
        assert events(version).Scalars("val/loss")[0].value == version + 1
    assert boards.run_id is None and not boards.is_offline


def test_stacked_jobs_have_runs_of_their_own_beside_the_users(monkeypatch):
    monkeypatch.setenv("WANDB_RUN_ID", "mine")
    monkeypatch.setenv("WANDB_NAME", "my name")
    users = wandb.init(mode="offline")
    stack = [wandb_board(f"job{number}", alone=False) for number in range(3)]
    for epoch in (1, 2):
        for number, boards in enumerate(stack):
            copy = pickle.loads(pickle.dumps(boards))
            copy.log_epoch({"epoch": epoch, "val/loss": number}, epoch)
    for number, boards in enumerate(stack):
        boards.close(number != 1)
    Dashboards([WandbLogger()]).close(True)
    assert wandb.run is users
    users.log({"still": 1})
    users.finish()
    *jobs, own = wandb_runs(".")
    assert own["id"] == "mine" and "still" in own["keys"] and "val/loss" not in own["keys"]
    assert len({run["id"] for run in (*jobs, own)}) == 4
    for number, run in enumerate(jobs):
        assert (run["name"], run["exit_code"]) == (f"job{number}", int(number == 1))
        assert curve(run, "val/loss") == [(1, number), (2, number)]


def test_a_lone_run_takes_the_environments_names_and_is_continued_quietly(monkeypatch, capfd):
    for name, value in {"RUN_ID": "mine", "NAME": "my name", "PROJECT": "ours"}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    wandb_board("a").close(True)
    for folder in "bc":
        wandb_board(folder, Destination("chosen"), run_id="earlier").close(True)
    first, *continued = wandb_runs(".")
    assert (first["id"], first["name"], first["project"]) == ("mine", "my name", "ours")
    assert [(run["id"], run["project"]) for run in continued] == [("earlier", "chosen")] * 2
    assert "resume" not in capfd.readouterr().err


@pytest.mark.parametrize("mode", ["offline", "disabled"])
@pytest.mark.parametrize("source", ["file", "environment"])
def test_the_users_mode_holds_while_logged_in(mode, source, monkeypatch, warnings_logged):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    if source == "file":
        write_settings(mode=mode)
    else:
        monkeypatch.setenv("WANDB_MODE", mode)
    users = wandb.init(mode="offline")
    boards = wandb_board()
    pickle.loads(pickle.dumps(boards)).log_epoch({"epoch": 1, "val/loss": 1.0}, 1)
    boards.log_settings(CONFIG)
    boards.log_results({"power": 1.0}, 1, confusion=np.eye(2, dtype=int))
    boards.close(True)
    assert wandb.run is users
    users.finish()  # An open run would go on capturing the console of later tests.
    assert boards.whereabouts["W&B"].startswith(mode) and not warnings_logged
    assert len(wandb_runs("job")) == (mode == "offline")


def test_a_self_hosted_server_is_asked_and_its_refusal_leads_offline(monkeypatch, warnings_logged):
    asked = []

    class Refusing(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            asked.append(self.path)
            self.send_error(401)

        def log_message(self, *details):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        host = f"127.0.0.1:{server.server_port}"
        write_settings(base_url=f"http://{host}")
        monkeypatch.delenv("WANDB_BASE_URL")
        assert wandb.setup().settings.base_url == f"http://{host}"
        wandb_board("anonymous").close(True)
        assert not asked
        # Older clients save a login without the port.
        logins = (f"machine {name} login user password {KEY}\n" for name in (host, "127.0.0.1"))
        Path("netrc").write_text("".join(logins))
        boards = wandb_board(run_id="earlier")
        boards.close(True)
        server.shutdown()
    assert asked and boards.is_offline and boards.run_id == wandb_runs("job")[0]["id"]
    assert "logs offline" in warnings_logged[0]
