"""By default, the paper's network has one layer more in some modes than in others."""

from collections.abc import Sequence

from airfc_lightning.config.flat import Flat
from airfc_lightning.modes import MODES


def unequal_depth(runs: Sequence[Flat]) -> str | None:
    """A warning, if the defaults have given a mixer to some of these runs only."""
    deeper: dict[str, bool] = {}
    for own in runs:
        is_papers = not (own.get("network._target_") or own.get("module._target_"))
        if is_papers and own.get("network.mixer") is None:
            deeper[own["mode"]] = MODES[own["mode"]].has_mixer
    if len(set(deeper.values())) < 2:
        return None
    named = ",".join(name for name, is_deeper in deeper.items() if is_deeper)
    return (
        f"These networks differ in depth, as only those of mode={named} have the digital mixer "
        "layer. For a fair comparison, train them all with network.mixer=true."
    )
