"""Which layers of a model go over the air, and a warning of what stays digital unasked."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from torch import nn

from airfc_lightning.conversion.attention import PROJECTIONS, projections
from airfc_lightning.conversion.digital import digital_weights, outside_links
from airfc_lightning.conversion.layer_kinds import is_basic, is_plain, kind_of, obstacle
from airfc_lightning.errors import require

Selector = str | Sequence[str] | Callable[[str, nn.Module], bool]

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    """The layers to convert, and the modules that the user chose to keep digital."""

    names: list[str]
    declined: set[str]


def select_layers(model: nn.Module, layers: Selector, exclude: Selector) -> Selection:
    """A name or pattern that matches nothing is refused."""
    candidates = _candidates(model)
    others = [name for name in digital_weights(model) if name not in candidates]
    wanted, unjudged = _matching(model, candidates, layers, others)
    excluded, also_unjudged = _matching(model, candidates, exclude, others)
    declined = ({*candidates, *others} - wanted - unjudged) | excluded
    chosen = wanted - excluded - also_unjudged
    for name, module in outside_links(model):
        if isinstance(module, nn.MultiheadAttention):
            *inner, out = parts = [joined(name, part) for part in PROJECTIONS]
            # Leaving out_proj out has always been the way to keep a whole attention digital.
            is_kept = out in excluded or (
                callable(layers) and out not in chosen and chosen.issuperset(inner)
            )
            if is_kept or not is_plain(module, nn.MultiheadAttention):
                chosen -= set(parts)
            declined = declined | {name} if declined.issuperset(inner) else declined - {name}
    names = []
    for name, layer in candidates.items():
        if name in chosen and (reason := obstacle(layer)):
            require(
                is_optional(model, name) and name not in _patterns(layers),
                f"The layer {name!r} {reason}. Exclude it, or change that.",
            )
        elif name in chosen:
            names.append(name)
    require(bool(names), "No layer is left to convert. Check layers and exclude.")
    return Selection(names, declined)


def attention_of(model: nn.Module, name: str) -> str | None:
    """The name of the ``nn.MultiheadAttention`` whose projection ``name`` is, if it is one."""
    parent, _, part = name.rpartition(".")
    is_inside = isinstance(model.get_submodule(parent), nn.MultiheadAttention)
    return parent if is_inside and part in PROJECTIONS else None


def is_optional(model: nn.Module, name: str) -> bool:
    """Whether a layer that cannot be converted stays digital, as it once did, or is refused."""
    return attention_of(model, name) is not None or not is_basic(model.get_submodule(name))


def staying_digital(model: nn.Module, names: Collection[str], declined: set[str]) -> list[str]:
    """What holds a weight matrix, and is neither declined nor converted along with ``names``."""
    split = {owner for name in names if (owner := attention_of(model, name)) is not None}
    parts = [joined(owner, part) for owner in sorted(split) for part in PROJECTIONS]
    inside = tuple(joined(name, "") for name in names)
    return [
        name
        for name in dict.fromkeys([*digital_weights(model), *parts])
        if not (name in names or name in split or name in declined or name.startswith(inside))
    ]


def warn_of_digital(model: nn.Module, names: Iterable[str]) -> None:
    """One warning for all of ``names``, if there are any."""
    kinds = {name: type(module).__name__ for name, module in model.named_modules()}
    listed = [f"{name or 'the model itself'} ({kinds.get(name, 'Linear')})" for name in names]
    if listed:
        logger.warning(
            "These hold weight matrices and stay digital: %s. Name them in exclude if that is "
            "meant; register_layer adds a kind of layer.",
            ", ".join(listed),
        )


def joined(parent: str, child: str) -> str:
    """A submodule's full name."""
    return f"{parent}.{child}" if parent else child


def _candidates(model: nn.Module) -> dict[str, nn.Module]:
    found: dict[str, nn.Module] = {}
    for name, module in outside_links(model):
        if isinstance(module, nn.MultiheadAttention):
            found |= {joined(name, part): own for part, own in projections(module).items()}
        elif kind_of(module):
            found.setdefault(name, module)
    return found


def _patterns(selector: Selector) -> Sequence[str]:
    return () if callable(selector) else [selector] if isinstance(selector, str) else selector


def _matching(
    model: nn.Module, candidates: Mapping[str, nn.Module], selector: Selector, others: Sequence[str]
) -> tuple[set[str], set[str]]:
    """The names that match, and those that a predicate cannot judge."""
    found: set[str] = set()
    if callable(selector):
        unjudged = set(others)
        for name, layer in candidates.items():
            try:
                found.update([name] if selector(name, layer) else [])
            except AttributeError:
                # It was written for linear layers and Conv2d.
                if not is_optional(model, name):
                    raise
                unjudged.add(name)
        return found, unjudged
    owners = {name: attention_of(model, name) for name in candidates}
    for pattern in _patterns(selector):
        matches = {name for name in (*candidates, *others) if fnmatchcase(name, pattern)}
        require(
            bool(matches),
            f"No linear or convolution layer matches {pattern!r}. "
            f"The model has: {', '.join(list(candidates)[:30]) or 'none'}.",
        )
        found |= matches | {name for name, owner in owners.items() if owner in matches}
    return found, set()
