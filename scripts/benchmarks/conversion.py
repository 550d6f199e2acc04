"""Times converted models beside the digital ones, an earlier release and aihwkit-lightning.

    pip install -e '.[benchmarks]' && pip install --no-deps aihwkit-lightning
    python scripts/benchmarks/conversion.py --release CHECKOUT

Each model and contender gets a process of its own, with one thread. There its calls alternate with
the digital model's, so that a machine whose speed drifts leaves the factors alone. Times are
process CPU time. Inputs are random, and so are the weights of the two vision models.
`weights` is ours with fine_tune="weights", which differs only in the fine-tuning step.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

MODELS = ("resnet18", "mobilenet_v3_small", "distilbert", "distilgpt2")
CONTENDERS = ("digital", "ours", "weights", "release", "aihwkit")
IMAGES, SENTENCES, TOKENS, PROMPT, GENERATED = 2, 4, 64, 16, 16
# A slow call is repeated less often.
FEWEST_REPEATS, MOST_REPEATS, ENOUGH_SECONDS = 3, 31, 6.0
FACTOR = "factor of "

Call = Callable[[], Any]


def load(name: str) -> tuple[nn.Module, Tensor]:
    """The digital model and one batch."""
    if name not in ("distilbert", "distilgpt2"):
        from torchvision.models import get_model

        return get_model(name).eval(), torch.randn(IMAGES, 3, 224, 224)
    from transformers import AutoModel, AutoModelForCausalLM

    if name == "distilbert":
        model = AutoModel.from_pretrained("distilbert/distilbert-base-uncased")
    else:
        model = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    return model.eval(), torch.randint(model.config.vocab_size, (SENTENCES, TOKENS))


def over_the_air(model: nn.Module, batch: Tensor, **options: Any) -> nn.Module:
    from airfc_lightning import RicianChannel, convert

    return convert(model, RicianChannel(64, 64, elements=256), batch, power_db=10, **options)


def in_memory(model: nn.Module, batch: Tensor) -> nn.Module:
    """aihwkit-lightning at its defaults, which is its fastest: no noise and no quantisation."""
    from aihwkit_lightning.nn.conversion import convert_to_analog
    from aihwkit_lightning.simulator.configs import TorchInferenceRPUConfig

    refused = [name for name, layer in model.named_modules() if getattr(layer, "groups", 1) != 1]
    return convert_to_analog(model, TorchInferenceRPUConfig(), exclude_modules=refused)


def digital_weights(model: nn.Module) -> int:
    kinds = ("Linear", "Conv2d", "Conv1D")
    return sum(own.weight.numel() for own in model.modules() if type(own).__name__ in kinds)


def timed(call: Call) -> tuple[Any, float]:
    started = time.process_time()
    return call(), time.process_time() - started


def beside_digital(row: str, call: Call, digital_call: Call) -> dict[str, float]:
    """The median time of ``call`` after a warm-up, and the median of its ratios to digital."""
    call()
    digital_call()
    seconds: list[float] = []
    factors = []
    while len(seconds) < (MOST_REPEATS if sum(seconds) < ENOUGH_SECONDS else FEWEST_REPEATS):
        seconds.append(timed(call)[1])
        factors.append(seconds[-1] / timed(digital_call)[1])
    return {row: 1000 * statistics.median(seconds), FACTOR + row: statistics.median(factors)}


def with_solves(row: str, call: Call, digital_call: Call) -> dict[str, float]:
    """Means over a whole period, since some steps measure the inputs and one solves the link."""
    from airfc_lightning.conversion.learnt_weight import CALLS_PER_SOLVE

    digital_call()
    seconds, digital = [], []
    for number in range(CALLS_PER_SOLVE):
        seconds.append(timed(call)[1])
        if number % 5 == 0:
            digital.append(timed(digital_call)[1])
    mean = statistics.fmean(seconds)
    return {row: 1000 * mean, FACTOR + row: mean / statistics.fmean(digital)}


def peak_gib() -> float:
    unit = 2**30 if sys.platform == "darwin" else 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def inference(name: str, model: nn.Module, batch: Tensor) -> Call:
    if name != "distilgpt2":
        return torch.no_grad()(lambda: model(batch))
    prompt = batch[:1, :PROMPT]
    options = {"min_new_tokens": GENERATED, "max_new_tokens": GENERATED, "pad_token_id": 0}
    return lambda: model.generate(prompt, attention_mask=torch.ones_like(prompt), **options)


def fine_tuning(model: nn.Module, batch: Tensor) -> Call:
    optimizer = torch.optim.Adam(model.train().parameters(), lr=1e-5)
    labels = torch.randint(1000, (len(batch),))

    def step() -> None:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(batch), labels).backward()
        optimizer.step()

    return step


def measure(name: str, contender: str) -> dict[str, float]:
    """One contender's figures for one model."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    model, batch = load(name)
    found = {}
    if contender != "digital":
        # Importing is no part of converting.
        __import__("aihwkit_lightning.nn" if contender == "aihwkit" else "airfc_lightning")
        weights, convert = (
            digital_weights(model),
            in_memory if contender == "aihwkit" else over_the_air,
        )
        options = {"fine_tune": "weights"} if contender == "weights" else {}
        model, found["convert (s)"] = timed(lambda: convert(model, batch, **options).eval())
        found["weights converted (%)"] = 100 * (1 - digital_weights(model) / weights)
    call, row = inference(name, model, batch), "forward (ms)"
    if name == "distilgpt2":
        call()
        row, found["peak memory (GiB)"] = "generate (ms)", peak_gib()
        found["state-dict keys"] = len(model.state_dict())
    if name == "resnet18":
        step = fine_tuning(model, batch)
        for _ in range(4):
            step()
        found["peak memory in fine-tuning (GiB)"] = peak_gib()
        compare = with_solves if contender == "weights" else beside_digital
        found |= compare("fine-tuning step (ms)", step, fine_tuning(load(name)[0], batch))
        if contender == "weights":
            return found
        model.eval()
    found |= beside_digital(row, call, inference(name, load(name)[0], batch))
    if (name, contender) == ("resnet18", "ours"):
        from airfc_lightning import retune

        found["retune (s)"] = timed(lambda: retune(model, power_db=20))[1]
    return found


def in_subprocess(name: str, contender: str, release: Path | None) -> dict[str, float]:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if contender == "release" and release:
        environment["PYTHONPATH"] = str(release.resolve() / "src")
    command = [sys.executable, __file__, "--worker", name, contender]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        print(f"{contender} failed on {name}:\n{done.stderr[-1500:]}", file=sys.stderr)
        return {}
    return json.loads(done.stdout.splitlines()[-1])


def cell(figures: dict[str, float], row: str) -> str:
    if row not in figures:
        return ""
    value, factor = figures[row], figures.get(FACTOR + row)
    text = f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    return text if factor is None else f"{text} ({factor:.2f}×)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=CONTENDERS)
    parser.add_argument("--release", type=Path, help="its checkout; else it is left out")
    parser.add_argument("--release-models", nargs="+", choices=MODELS, default=MODELS[:1])
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        print(json.dumps(measure(*options.worker)))
        return
    if options.release and not (options.release / "src/airfc_lightning").is_dir():
        parser.error(f"--release {options.release} has no src/airfc_lightning. Give a checkout.")
    contenders = [own for own in options.contenders if own != "release" or options.release]
    print(f"| model | | {' | '.join(contenders)} |\n|---|---|{'---|' * len(contenders)}")
    for name in options.models:
        found = {
            own: in_subprocess(name, own, options.release)
            for own in contenders
            if name in {"release": options.release_models, "weights": MODELS[:1]}.get(own, MODELS)
        }
        rows = dict.fromkeys(row for figures in found.values() for row in figures)
        for row in (row for row in rows if not row.startswith(FACTOR)):
            cells = (cell(found.get(own, {}), row) for own in contenders)
            print(f"| {name} | {row} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
