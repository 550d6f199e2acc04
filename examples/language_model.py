"""Puts every weight matrix of distilgpt2 over the air, and plots its perplexity against power.

    pip install transformers
    python examples/language_model.py TEXT_FILE [PICTURE]

A good text is Newton's Opticks (1730, public domain), which comes with Go's sources as
$(go env GOROOT)/src/testdata/Isaac.Newton-Opticks.txt. The passage before the middle of the text
calibrates, and the one after it tests. Only the embedding look-up, the norms and the attention
between tokens stay digital.
"""

import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

from airfc_lightning import RicianChannel, convert, retune

MODEL = "distilbert/distilgpt2"
WINDOWS, WINDOW_TOKENS = 6, 256
POWERS_DB = (-10, 0, 10, 20)


def passages(path: Path) -> tuple[Tensor, Tensor]:
    """Tokens to calibrate on and to test on, each ``[windows, tokens]``."""
    text = " ".join(path.read_text(encoding="utf-8").split())
    tokens = torch.tensor(AutoTokenizer.from_pretrained(MODEL)(text, verbose=False).input_ids)
    middle, count = len(tokens) // 2, WINDOWS * WINDOW_TOKENS
    if middle < count:
        sys.exit(f"{path} has {len(tokens)} tokens. Give a text of at least {2 * count}.")
    calibration, test = tokens[middle - count : middle + count].view(2, WINDOWS, WINDOW_TOKENS)
    return calibration, test


@torch.no_grad()
def perplexity(model: nn.Module, windows: Tensor) -> float:
    losses = [model(window, labels=window).loss for window in windows.split(1)]
    return float(torch.stack(losses).mean().exp())


def plot(perplexities: list[float], digital: float, path: str) -> None:
    figure = Figure(figsize=(5.5, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(POWERS_DB, perplexities, "o-", label="over the air")
    axes.axhline(digital, color="black", linestyle="--", label="digital")
    axes.set(xlabel="P (dB)", ylabel="perplexity", xticks=POWERS_DB, title=MODEL)
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(path, dpi=130)


def main(text: str, picture: str = "language_model.png") -> None:
    calibration, test = passages(Path(text))
    model = AutoModelForCausalLM.from_pretrained(MODEL).eval()
    digital = perplexity(model, test)
    print(f"digital: perplexity {digital:.1f}")

    channel = RicianChannel(64, 64, elements=256)
    air = convert(model, channel, calibration.split(1), power_db=POWERS_DB[0])
    perplexities = []
    for power_db in POWERS_DB:
        if power_db != POWERS_DB[0]:
            air = retune(air, power_db=power_db)
        perplexities.append(perplexity(air, test))
        print(f"P = {power_db} dB: perplexity {perplexities[-1]:.1f}")
    plot(perplexities, digital, picture)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
