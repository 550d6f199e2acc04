"""Seeded cases whose figures release 8370be7 recorded, through its public interface alone.

Changing a case means recording again, with scripts/fixtures/8370be7.py. Searches are cut short,
as a long one would amplify rounding.
"""

import json
import math
from dataclasses import asdict
from functools import partial
from itertools import product
from tempfile import TemporaryDirectory

import numpy as np
import torch
from support import ROOT, gaussian, signal
from torch import nn

import airfc_lightning as air
from airfc_lightning import runs

FIXTURES = ROOT / "tests/fixtures/release_8370be7"
RESULTS = FIXTURES / "results.json"
REFUSED = "refused"
TOLERANCE = 2e-4

SURFACES = {
    "unit": air.UnitSurface,
    "fixed": partial(air.UnitSurface, tunable=False),
    "relaxed": air.RelaxedSurface,
    "quantized": partial(air.QuantizedSurface, bits=2),
    "coupled": air.CoupledSurface,
    "connected": partial(air.ConnectedSurface, group=2),
    "active": air.ActiveSurface,
    "fixed_active": partial(air.ActiveSurface, power_db=5, noise_db=-5, tunable=False),
}
MEDIA = {"parallel": air.ParallelMedium, "cascade": air.CascadeMedium, "direct": air.DirectMedium}
IMPAIRMENTS = {
    "estimation": partial(air.EstimationError, -15),
    "pilots": partial(air.Pilots, 2, power_db=10, noise_db=0),
    "ageing": partial(air.Ageing, 50),
    "phase_error": partial(air.PhaseError, 10),
    "dead": partial(air.DeadElements, 0.25),
    "mismatch": partial(air.ReciprocityMismatch, 1, 5),
}
CHANNELS = {
    "rician": partial(air.RicianChannel, 4, 4, 12, 2, k_db=0),
    "with_direct": partial(air.RicianChannel, 4, 4, 12, 2, k_db=0, direct_db=5),
    "sim": partial(air.StackedChannel, 4, 4, 32, 2, fading=True, k_db=0, gain_db=10),
}
# What a word in a case's name hands to the function under test.
OPTIONS = {
    "full": {},
    "diagonal": {"transceiver": "diagonal"},
    "scalar": {"transceiver": "scalar"},
    "centralized": {},
    "distributed": {"distributed": True},
    "whiten": {"whiten": True},
    "per_sample": {"budget": "per_sample"},
    "noiseless": {"noise_db": -math.inf},
    "folded": {"fold": True},
    "sent": {"fold": False},
    "shared": {"share_surface": True},
    "per_tile": {"share_surface": False},
    "weights": {"objective": "weights"},
    "task": {"objective": "task"},
    "alternating": {"solver": air.AlternatingSolver(max_iterations=3)},
    "restarts": {"solver": air.JointSolver(max_iterations=3, restarts=2)},
    "covariance": {"covariance": gaussian(4, 9) @ gaussian(4, 9).conj().T / 9},
    "sensitivity": {"sensitivity": gaussian(3, 9) @ gaussian(3, 9).conj().T / 9},
}
NETWORKS = {
    "linear": (lambda: nn.Sequential(nn.Linear(10, 6), nn.Tanh(), nn.Linear(6, 3)), (10,)),
    "conv": (lambda: nn.Sequential(nn.Conv2d(3, 5, 2, padding=1, stride=2)), (3, 3, 3)),
    "grouped": (lambda: nn.Sequential(nn.Conv1d(4, 6, 2, groups=2)), (4, 3)),
    "transposed": (lambda: nn.Sequential(nn.ConvTranspose1d(3, 2, 3, stride=2)), (3, 3)),
    "attention": (lambda: nn.TransformerEncoderLayer(4, 2, 4, 0.0, batch_first=True), (3, 4)),
    "complex": (lambda: air.ComplexLinear(6, 5), (6,)),
}
SHORT_SEARCH = air.JointSolver(max_iterations=3)

BRIEF = (
    "data=mnist_sample trainer.max_epochs=1 trainer.limit_train_batches=4 threads=1 "
    "trainer.limit_val_batches=1 trainer.limit_test_batches=2 optimizer.decay_epochs=2 "
    "link.N_tx=4 link.N_rx=4 ris.M=12 ris.L=2 channel.K_db=0 solver=joint solver.max_iterations=3"
)
LINKED = "data=auto data._target_=compat.parts.Points network._target_=compat.parts.Linked"
OVERRIDES = {
    **{mode: f"mode={mode}" for mode in ("centralized", "distributed", "digital")},
    # Two realisations in a test.
    **{mode: f"mode={mode} channel.coherence=1" for mode in ("emulation", "coded")},
    **{name: f"ris={name}" for name in ("unit", "fixed", "relaxed", "coupled", "active")},
    "quantized": "ris=quantized ris.bits=2",
    "connected": "ris=connected ris.group=2",
    **{name: f"medium={name}" for name in MEDIA},
    "estimation": "impairments.estimation.error_db=-15",
    "pilots": "impairments.pilots.repeats=2",
    "ageing": "impairments.ageing.doppler_hz=50 channel.coherence=2",
    "phase_error": "impairments.phase_error.std_deg=10",
    "dead": "impairments.dead_elements.fraction=0.25",
    "mismatch": "impairments.mismatch.std_db=1 impairments.mismatch.std_deg=5",
    "whiten": "link.whiten=true",
    "per_sample": "link.budget=per_sample",
    "diagonal": f"link.transceiver=diagonal {LINKED}",
    "scalar": f"link.transceiver=scalar {LINKED}",
    "with_direct": "channel.direct_db=5",
    "sim": "channel=sim channel.fading=true ris.M=32",
    "alternating": "solver=alternating",
    "task": "solver.objective=task",
    "activations": "solver.objective=activations",
    "cnn": "network._target_=compat.parts.small_cnn",
    "linked": LINKED,
}


def overrides(name):
    """The command line of the run with this name. A later word overrules an earlier one."""
    texts = " ".join([BRIEF, *(OVERRIDES[word] for word in name.split("-"))]).split()
    return list({text.partition("=")[0]: text for text in texts}.values())


def pick(table, words, default):
    return table[next((word for word in words if word in table), default)]


def medium_of(words):
    impairments = [IMPAIRMENTS[word]() for word in words if word in IMPAIRMENTS]
    channel, surface = pick(CHANNELS, words, "rician")(), pick(SURFACES, words, "unit")()
    return pick(MEDIA, words, "parallel")(channel, surface, impairments)


def options_of(words):
    parts = {*SURFACES, *MEDIA, *IMPAIRMENTS, *CHANNELS, *NETWORKS}
    return {k: v for word in words if word not in parts for k, v in OPTIONS[word].items()}


def build_layer(name, seed=1):
    """An AirLinear, and inputs for it."""
    words = name.split("-")
    return air.AirLinear(4, 3, medium_of(words), seed=seed, **options_of(words)), signal(8, 4) + 0.5


def build_converted(name, seed=1):
    """A converted network, and inputs for it. The seed sets weights and noise, not the channel."""
    words = name.split("-")
    make, shape = pick(NETWORKS, words, "linear")
    model = make()
    # PyTorch's own first weights may change between its versions.
    with torch.no_grad():
        for number, own in enumerate(model.parameters()):
            own.copy_(torch.from_numpy(gaussian(*own.shape, seed=100 * seed + number).real) / 2)
    inputs = signal(24, *shape) + 0.5
    inputs = inputs if "complex" in words else inputs.real.clone()
    options = {"solver": SHORT_SEARCH, "seed": seed} | options_of(words)
    return air.convert(model, medium_of(words), inputs, **options), inputs[:8].clone()


def sketch(values):
    """An array's norm and three projections: small to store, and moved by any of its entries."""
    values = values.detach().resolve_conj().numpy() if torch.is_tensor(values) else values
    flat = np.asarray(values, np.complex128).ravel()
    projections = (gaussian(3, flat.size) * flat).sum(1).real
    return [float(np.sqrt((abs(flat) ** 2).sum())), *projections.tolist()]


def step(model, inputs):
    """One step of gradient descent. Its figures need no parameter's name, place or shape."""
    model.train().zero_grad()
    inputs = inputs.clone().requires_grad_()
    outputs = model(inputs)
    loss = (outputs - 1).abs().square().mean() + air.penalty(model, 1.0, 1.0)
    loss.backward()
    learnt = [own for own in model.parameters() if own.grad is not None]
    norm = math.sqrt(math.fsum(float(own.grad.double().square().sum()) for own in learnt))
    with torch.no_grad():
        for own in learnt:
            own -= 0.2 / norm * own.grad
    model.zero_grad()
    return {
        "outputs": sketch(outputs),
        "loss": loss.item(),
        "input_gradient": sketch(inputs.grad),
        "gradient_norm": norm,
    }


def exercise(model, inputs):
    """Evaluate, train for two steps, and evaluate again, all with the noise on."""
    with torch.no_grad():
        figures = {"eval": sketch(model.eval()(inputs))}
    for number in (1, 2):
        figures |= {f"step_{number}/{key}": own for key, own in step(model, inputs).items()}
    with torch.no_grad():
        return figures | {"trained": sketch(model.eval()(inputs))}


def report(model, inputs):
    rows = air.link_report(model.eval(), inputs)
    figures = {f"{name}/{k}": v for name, row in rows.items() for k, v in asdict(row).items()}
    return figures | {"coverage": rows.coverage}


def run_figures(name):
    with TemporaryDirectory(dir=".") as folder:
        return dict(runs.run(*overrides(name), f"hydra.run.dir={folder}").metrics)


def solve_figures(name):
    words = name.split("-")
    options = {"solver": SHORT_SEARCH, "realisations": 2} | options_of(words)
    solution = air.solve(gaussian(3, 4), medium_of(words), power_db=0, **options)
    plain = ("weight_error", "noise_error", "modes", "stage_power", "shannon_limit")
    # F1 and F2 are settled only up to a phase for each mode, which these products lack.
    return {key: getattr(solution, key).flatten().tolist() for key in plain} | {
        "reflection": sketch(solution.reflection),
        "precoder": sketch(solution.precoder.mH @ solution.precoder),
        "combiner": sketch(solution.combiner @ solution.combiner.mH),
    }


def layer_figures(name):
    layer, inputs = build_layer(name)
    layer.medium.advance(0, 2)
    layer.medium.advance(1, 2)
    figures = exercise(layer, inputs)
    return figures | {
        "F1": sketch(layer.precoder_matrix()),
        "F2": sketch(layer.combiner_matrix()),
        "v": sketch(layer.medium.reflection()),
    }


def converted_figures(name):
    model, inputs = build_converted(name)
    figures = report(model, inputs) | exercise(model, inputs)
    retuned = air.retune(model, power_db=5, realisation=1)
    return figures | {f"retuned/{key}": own for key, own in report(retuned, inputs).items()}


def names(*axes):
    """Every combination of one word from each axis."""
    choices = (axis.split() if isinstance(axis, str) else axis for axis in axes)
    return ["-".join(words) for words in product(*choices)]


RIS = "unit fixed relaxed quantized coupled connected active"
TRAINED = "centralized distributed"
CASES = {
    "run": [
        *names(f"{TRAINED} emulation coded digital", RIS, MEDIA),
        *names(f"{TRAINED} emulation", IMPAIRMENTS),
        *names(TRAINED, "whiten per_sample"),
        *names(f"{TRAINED} emulation", "diagonal scalar with_direct sim"),
        *names("emulation", "alternating task activations"),
        *names("centralized emulation coded", "cnn"),
        *names("coded", "estimation pilots linked"),
        "centralized-active-cnn",
        "distributed-unit-linked",
    ],
    "solve": [
        *names(SURFACES, "parallel cascade", "full diagonal scalar"),
        *names("direct", "full diagonal scalar"),
        *names("unit connected active", "parallel cascade", IMPAIRMENTS),
        *names("diagonal scalar", "estimation pilots dead"),
        *names(SURFACES, "alternating with_direct"),
        *names("unit active", "covariance covariance-sensitivity restarts noiseless cascade-sim"),
        *names("diagonal scalar", "covariance-sensitivity"),
    ],
    "layer": [
        *names(TRAINED, SURFACES, "parallel cascade"),
        *names(TRAINED, "direct"),
        *names(TRAINED, "unit fixed_active", IMPAIRMENTS),
        *names(TRAINED, "unit fixed_active", "diagonal scalar whiten per_sample with_direct"),
        *names(TRAINED, "noiseless cascade-sim"),
    ],
    "converted": [
        *names("unit active", "parallel cascade", "folded sent", "shared per_tile"),
        *names("fixed relaxed quantized coupled connected fixed_active direct", "folded sent"),
        *names("conv grouped transposed attention complex", "folded sent"),
        *names("unit active", "diagonal scalar", "folded sent"),
        *IMPAIRMENTS,
        *names("weights task alternating with_direct cascade-sim noiseless"),
    ],
}
_FIGURES = {
    "run": run_figures,
    "solve": solve_figures,
    "layer": layer_figures,
    "converted": converted_figures,
}
KEYS = [f"{kind}:{name}" for kind, own in CASES.items() for name in own]


def figures_of(key):
    kind, _, name = key.partition(":")
    torch.manual_seed(0)
    return _FIGURES[kind](name)


def recorded(path=RESULTS):
    return json.loads(path.read_text(encoding="utf-8"))


def tolerance_of(key):
    """Over ten times what other CPU kernels change. Searches for gains amplify rounding most."""
    return 1e-2 if "diagonal" in key or "scalar" in key else TOLERANCE


def distance(name, actual, stored):
    """How far a figure is from the stored one, relative to the size of that."""
    if actual == stored:
        return 0.0
    if actual is None or isinstance(stored, str) or np.shape(actual) != np.shape(stored):
        return math.inf
    # Decibels are relative already, and an exact fit's error is rounding alone.
    least = 10.0 if name.endswith("_db") else 1e-6 if name.endswith("error") else 1e-300
    gap = np.linalg.norm(np.subtract(actual, stored)) / max(np.linalg.norm(stored), least)
    return float(gap) if np.isfinite(gap) else math.inf


def differences(actual, stored, tolerance):
    """The distance of each figure that is beyond the tolerance. Newer code may report more."""
    gaps = {name: distance(name, actual.get(name), own) for name, own in stored.items()}
    return {name: gap for name, gap in gaps.items() if gap > tolerance}
