"""What users' subclasses can do when they declare nothing, as older ones do not.

This is the only code that draws conclusions from the methods that a class overrides.
"""

import copy
import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from airfc_lightning.capabilities import Capability
from airfc_lightning.errors import require


def overrides(part: Any, *names: str) -> bool:
    """Whether an object or class takes any of these methods from outside this package."""
    owners = (part if isinstance(part, type) else type(part)).__mro__
    for name in names:
        owner = next((own for own in owners if name in vars(own)), None)
        is_foreign = owner is not None and not owner.__module__.startswith("airfc_lightning.")
        if is_foreign or (not isinstance(part, type) and name in vars(part)):
            return True
    return False


def inferred_capabilities(medium: Any, declared: Capability) -> Capability:
    """What its class declares, less what the medium's own methods may have taken away."""
    if overrides(medium, "declared_capabilities"):
        return declared
    if Capability.KNOWN not in declared:  # A black box.
        return declared | Capability.KNOWN if overrides(medium, "matrix", "predict") else declared
    if overrides(medium, "forward", "predict"):
        declared &= ~(Capability.LINEAR | Capability.LINEAR_IN_V)
    if overrides(medium, "matrix"):
        declared &= ~Capability.PRODUCT_OF_HOPS
    if overrides(medium, "true_matrix"):
        if Capability.PASSIVE not in declared:  # Amplifying stages would go round it.
            declared &= ~Capability.PRODUCT_OF_HOPS
        if Capability.LINEAR_IN_V in declared and not _is_affine_in_v(medium):
            declared &= ~Capability.LINEAR_IN_V
    return declared


def own_matrix(medium: Any, known: bool, stage: Any, channel: Any) -> Tensor | None:
    """H from a medium's own ``matrix`` or ``true_matrix``; ``None`` if it has no such method.

    Those take no arguments, so for another ``stage`` or ``channel`` a stand-in is asked.
    """
    name = "matrix" if known else "true_matrix"
    if not overrides(medium, name):
        return None
    if stage is None:
        return getattr(medium, name)()
    if stage.is_batched:  # Its code need not broadcast.
        each = (type(stage)(values) for values in stage.values)
        return torch.stack([own_matrix(medium, known, own, channel) for own in each])  # type: ignore[misc]
    like = medium.truth.matrices[0]
    stand_in = copy.copy(medium)
    vars(stand_in)["surface"] = _HeldSurface(medium.surface, stage.values.to(like))
    if channel is not None:
        held = SimpleNamespace(read=lambda: [own.to(like) for own in channel.matrices])
        vars(stand_in)["known_channel" if known else "true_channel"] = held
    return getattr(stand_in, name)().to(stage.values)


@torch.no_grad()
def require_own_matrix_follows(medium: Any) -> None:
    """Refuse a ``matrix`` that a search cannot steer, as it goes round the surface."""
    if not (medium.tunable and overrides(medium, "matrix")):
        return
    turned = medium.copy()
    turned.setting.copy_(turned.surface.setting_for(turned.random_phases("trial")))
    seen, meant = own_matrix(medium, True, turned.stage(), None), turned.matrix()
    require(
        bool((seen - meant).norm() <= 1e-4 * meant.norm()),
        f"{type(medium).__name__}.matrix reads the setting itself, so a solver cannot try others. "
        "Take v from self.reflection().",
    )


def solver_needs(solver: Any, declared: Capability) -> Capability:
    """A search of the user's own knows only the paper's link, unless its class says more."""
    if overrides(solver, "needs") or not overrides(solver, "search"):
        return declared
    return declared | Capability.PASSIVE | Capability.ELEMENTWISE


def taking_transceiver(check: Callable[..., None], refuse: Callable[..., None]) -> Any:
    """Adapt a solver's ``check(channel, tunable)``, which knows only the full transceiver."""
    if "transceiver" in inspect.signature(check).parameters:
        return check

    def adapted(self: Any, channel: Any, tunable: bool, *transceiver: Any, **named: Any) -> None:
        refuse(self, channel, tunable, *transceiver, **named)
        check(self, channel, tunable)

    return adapted


class _HeldSurface:
    """An element model that gives one reflection, whatever the setting."""

    def __init__(self, surface: Any, reflection: Tensor) -> None:
        self._surface, self._reflection = surface, reflection

    def __call__(self, setting: Tensor) -> Tensor:
        return self._reflection

    def __getattr__(self, name: str) -> Any:
        return getattr(self._surface, name)


@torch.no_grad()
def _is_affine_in_v(medium: Any) -> bool:
    """Whether the true H at a random v, halved on one stage, lies halfway to that at zero."""
    stage = medium.stage()
    if stage.values.is_meta or stage.values.ndim > 1 or not medium.route:
        return True
    v = torch.exp(1j * medium.random_phases("trial")).to(stage.values)
    for part in torch.arange(len(v)).split(medium.stage_sizes):
        trials = v.repeat(3, 1)
        trials[:, part] *= v.new_tensor([[0.0], [0.5], [1.0]])
        none, half, whole = own_matrix(medium, False, type(stage)(trials), None)  # type: ignore[misc]
        if not 0 <= (none + whole - 2 * half).norm() < 1e-3 * (whole - none).norm():
            return False
    return True
