"""Trains peft's LoRA adapters beside frozen layers of distilgpt2 that are over the air.

    pip install transformers peft
    python examples/lora.py TEXT_FILE [ADAPTER_FOLDER]

The digital model is trained in the same way, since the adapters also learn the text itself.
"""

import sys
from pathlib import Path

import torch
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

from airfc_lightning import RicianChannel, convert

MODEL = "distilbert/distilgpt2"
STEPS, TEST_WINDOWS, WINDOW_TOKENS = 24, 6, 64


@torch.no_grad()
def perplexity(model: nn.Module, windows: Tensor) -> float:
    return float(model(input_ids=windows, labels=windows).loss.exp())


def fine_tune(model: nn.Module, windows: Tensor) -> None:
    """In evaluation mode, in which a frozen layer keeps its fold and only draws new noise."""
    optimizer = torch.optim.Adam([own for own in model.parameters() if own.requires_grad], 2e-3)
    for window in windows.split(1):
        optimizer.zero_grad()
        model(input_ids=window, labels=window).loss.backward()
        optimizer.step()


def main(text: str, folder: str = "adapter") -> None:
    words = " ".join(Path(text).read_text(encoding="utf-8").split())
    tokens = torch.tensor(AutoTokenizer.from_pretrained(MODEL)(words, verbose=False).input_ids)
    if len(tokens) < (count := (STEPS + TEST_WINDOWS) * WINDOW_TOKENS):
        sys.exit(f"{text} has {len(tokens)} tokens. Give a text of at least {count}.")
    training, test = tokens[:count].view(-1, WINDOW_TOKENS).split([STEPS, TEST_WINDOWS])

    torch.manual_seed(0)
    config = LoraConfig(r=4, target_modules=["c_attn"], fan_in_fan_out=True)
    model = get_peft_model(AutoModelForCausalLM.from_pretrained(MODEL), config).eval()
    channel = RicianChannel(64, 64, elements=256)
    air = convert(model, channel, {"input_ids": training[:4]}, layers="*.base_layer", power_db=-10)
    for name, own in (("digital", model), ("over the air", air)):
        before = perplexity(own, test)
        fine_tune(own, training)
        learnt, _ = own.get_nb_trainable_parameters()
        print(f"{name}: {learnt:,} learn; perplexity {before:.1f} to {perplexity(own, test):.1f}")
    air.save_pretrained(folder)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
