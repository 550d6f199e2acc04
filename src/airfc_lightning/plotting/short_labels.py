"""Short names for a legend and for the ticks of categories."""

import os
import re
from collections.abc import Sequence
from typing import Any

from airfc_lightning.config.flat import Flat
from airfc_lightning.plotting.config_groups import GROUPS
from airfc_lightning.reports.result_curves import is_number, value_label

_SYMBOLS = {"link.P_max_db": "P", "link/power_db": "P per use", "link/snr_db": "SNR"}


def short_values(values: Sequence[Any]) -> dict[Any, str]:
    """A distinct text for each value. Paths and classes lose what they all begin and end with."""
    texts = {value: _text(value) for value in values}
    if len(set(texts.values())) < len(texts):
        texts = {value: str(value) for value in texts}
    long = {
        v: re.split(r"[/\\]", v) for v in texts if isinstance(v, str) and re.search(r"[/\\]", v)
    }
    dotted = [v for v in texts if isinstance(v, str) and re.fullmatch(r"\w+(\.\w+)+", v)]
    for parts in (long, {value: value.split(".") for value in dotted}):
        rows = list(parts.values())
        start = min(len(os.path.commonprefix(rows)), min(map(len, rows), default=0) - 1)  # noqa: RUF071
        end = len(os.path.commonprefix([row[::-1] for row in rows]))  # noqa: RUF071
        for value, row in parts.items():
            texts[value] = " ".join(row[start : max(len(row) - end, start + 1)])
    return texts if len(set(texts.values())) == len(texts) else {v: str(v) for v in texts}


def legend_labels(names: Sequence[Flat]) -> list[str]:
    """A label for each series, from the keys and values that name it."""
    keys = list(dict.fromkeys(key for name in names for key in name))
    texts = {key: short_values([name[key] for name in names if key in name]) for key in keys}
    leaves = [_leaf(key) for key in keys]
    symbols = {k: own if leaves.count(own) == 1 else k for k, own in zip(keys, leaves, strict=True)}

    def part(key: str, value: Any) -> str:
        text = texts[key][value]
        if key in ("mode", "data") or (isinstance(value, str) and key not in GROUPS):
            return text
        unit = " dB" if key.endswith("_db") and is_number(value) else ""
        return f"{symbols[key]}: {text}" if key in GROUPS else f"{symbols[key]} = {text}{unit}"

    unnamed = f"no {symbols[keys[0]]}" if keys else ""
    return [", ".join(part(*item) for item in name.items()) or unnamed for name in names]


def _leaf(key: str) -> str:
    *sections, leaf = re.split(r"[./]", key.removesuffix("._target_").removesuffix("_db"))
    # The keys of impairments, such as std_deg, say little alone.
    return _SYMBOLS.get(key, " ".join([*sections[1:], leaf]))


def _text(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return value_label(float(f"{value:.4g}") if isinstance(value, float) else value)
