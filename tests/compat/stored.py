"""What the files of release 8370be7 were made from. Changing it means making them again."""

import pickle
from pathlib import Path

import numpy as np
import torch
from compat import pins
from support import gaussian, signal
from torch import nn

import airfc_lightning as air
from airfc_lightning import runs
from airfc_lightning.training import Classifier

EXPECTED = pins.FIXTURES / "expected.json"
NAMES = pins.FIXTURES / "names.json"

# The paper's network makes large checkpoints, so most surfaces get a smaller one.
RUNS = (
    "centralized-unit",
    "distributed-fixed-whiten",
    "emulation-alternating",
    "coded-unit",
    "digital",
    *pins.names("centralized", "relaxed quantized coupled connected pilots sim", "linked"),
    *pins.names("centralized distributed emulation", "active-cascade-linked"),
    "centralized-diagonal",
    "distributed-unit-mismatch-ageing-linked",
    "emulation-connected-linked",
    "emulation-scalar",
    "centralized-cnn",
    "emulation-task-cnn",
)
# The teachers of these are kept. The cache's key for other data depends on the CPU's rounding.
TAUGHT = ("emulation-alternating", "emulation-task-cnn")
SWEEP = (
    *pins.overrides("centralized-active-linked"),
    "link.P_max_db=0,10",
    "hydra.sweep.dir=sweep",
    "-m",
)
SOLUTIONS = {
    "unit.npz": "ris=unit channel.direct_db=0",
    "connected.npz": "ris=connected ris.group=2",
    "active.npz": "ris=active medium=cascade",
    "quantized.mat": "ris=quantized ris.bits=2",
}

MODELS = (
    *pins.names("layer:unit layer:active layer:connected layer:fixed-whiten layer:unit-diagonal"),
    "layer:relaxed-pilots-phase_error-dead",
    "layer:coupled-cascade-estimation-ageing",
    "layer:quantized-cascade-sim",
    "layer:direct-scalar-per_sample",
    "layer:unit-distributed-mismatch",
    "layer:fixed_active-cascade-distributed",
    *(f"converted:{name}" for name in pins.NETWORKS),
    *pins.names("converted:active converted:per_tile converted:scalar converted:connected-sent"),
    "converted:complex-alternating-weights",
    "tuned:task",
    "tuned:complex-active-cascade-per_tile",
    "other:geometric",
    "other:recorded",
    "other:file",
    "other:aliased",
    "other:classifier",
)
# These come from a run or a Trainer, so there is no fresh model to take a state dict.
FROM_RUNS = ("coded-linked", "emulation-unit", "distributed-unit")
PICKLED_ONLY = (*(f"run:{name}" for name in FROM_RUNS), "monitored:classifier")
EXPORTED = (
    *pins.names("converted:linear converted:grouped converted:active converted:per_tile"),
    *pins.names("converted:scalar converted:connected-sent tuned:complex-active-cascade-per_tile"),
)
FORMS = ("state.pt", "whole.pt", "plain.pkl")
SAVED = [
    *((name, form) for name in MODELS for form in FORMS),
    *((name, "whole.pt") for name in PICKLED_ONLY),
]


def folder_of(name):
    return pins.FIXTURES / "models" / name.replace(":", "-")


def metrics(folder):
    figures = pins.recorded(Path(folder, "metrics.json"))
    del figures["format_version"]
    return figures


def named_again(name):
    """A checkpoint runs no code of the user's unless the command names it again."""
    return [text for text in pins.overrides(name) if "._target_=" in text]


def load_run(folder, name):
    return runs.load(folder, *(text.partition("=")[2] for text in named_again(name)))


def run_inputs(name):
    if "data._target_=compat.parts.Points" in pins.overrides(name):
        return signal(16, 4)
    return signal(32, 1, 28, 28).abs().clamp(max=1)


@torch.no_grad()
def run_outputs(folder, name):
    return {"outputs": pins.sketch(load_run(folder, name).network(run_inputs(name)))}


def evaluating(name):
    source = f"checkpoint=runs/{name}/checkpoints/last.ckpt"
    return source, "trainer.limit_test_batches=2", *named_again(name), "hydra.run.dir=again"


def resuming(name):
    source = f"resume=runs/{name}/checkpoints/last.ckpt"
    return source, "trainer.max_epochs=2", *named_again(name), "hydra.run.dir=again"


def solving(file):
    """The arguments of airfc-solve, whose weight this writes."""
    np.save("weight.npy", gaussian(3, 4))
    link = "ris.M=12 ris.L=2 channel.K_db=0 realisations=2 solver.max_iterations=3"
    return f"weight=weight.npy output={file} {link} {SOLUTIONS[file]}".split()


def build(name, seed):
    """A model, and inputs for it. The seed sets weights and noise, not the channel."""
    torch.manual_seed(seed)
    kind, _, words = name.partition(":")
    if kind == "layer":
        return pins.build_layer(words, seed)
    if kind in ("converted", "tuned"):
        return pins.build_converted(words, seed)
    if words == "classifier":
        network, inputs = pins.build_converted("linear", seed)
        return Classifier(network, seed=seed), inputs
    inputs, layer = signal(8, 4).real.clone(), nn.Linear(4, 4)
    if words == "geometric":
        poses = {"tx_pose": (2, 2, 1, 60), "rx_pose": (8, 2, 1, 120)}
        channel = air.GeometricChannel(
            4, 4, 8, surface_poses=[(5, 8, 2, -90)], carrier_hz=3.5e9, **poses
        )
    elif words == "file":
        np.savez("channel.npz", H1=gaussian(2, 8, 4), H2=gaussian(2, 4, 8))
        channel = air.FileChannel("channel.npz")
    else:
        channel = air.ArrayChannel(gaussian(2, 8, 4), gaussian(2, 4, 8))
    model = nn.Sequential(layer, nn.Tanh(), layer) if words == "aliased" else nn.Sequential(layer)
    return air.convert(model, channel, inputs, solver=pins.SHORT_SEARCH, seed=seed), inputs


def load(name, form):
    """A stored model, and inputs for it."""
    path = folder_of(name) / form
    if name.startswith("run:"):
        return torch.load(path, weights_only=False), run_inputs(name.removeprefix("run:"))
    # Another seed, so that whatever agrees came from the file.
    model, inputs = build(name, seed=2)
    if form == "state.pt":
        model.load_state_dict(torch.load(path, weights_only=True))
    elif form == "whole.pt":
        model = torch.load(path, weights_only=False)
    else:
        model = pickle.loads(path.read_bytes())
    return model, inputs


def use(name, model, inputs):
    """The figures of a model as it is evaluated, trained on and, if converted, retuned."""
    if name.startswith("run:coded"):  # Bits pass no gradient.
        with torch.no_grad():
            figures = {"eval": pins.sketch(model.eval()(inputs))}
    else:
        figures = pins.exercise(model, inputs)
    if name.startswith(("layer:", "run:distributed")):
        return figures
    retuned = air.retune(model, power_db=5, realisation=1)
    return figures | {f"retuned/{key}": own for key, own in pins.report(retuned, inputs).items()}
