"""Which cost belongs to which kind of transceiver."""

from airfc_lightning.choices import TransceiverName
from airfc_lightning.solvers.costs.block_diagonal import SeparateCost
from airfc_lightning.solvers.costs.cost import Cost
from airfc_lightning.solvers.costs.full import ReducedCost
from airfc_lightning.solvers.costs.gains import DiagonalCost, ScalarCost
from airfc_lightning.solvers.costs.pooled import PooledCost
from airfc_lightning.solvers.problem import Problem

_COSTS: dict[TransceiverName, type[Cost]] = {
    "full": ReducedCost,
    "diagonal": DiagonalCost,
    "scalar": ScalarCost,
}


def cost_class(problem: Problem) -> type[Cost]:
    """The cost for the problem's kind of transceiver."""
    if problem.transceiver.partition is not None:
        return SeparateCost
    return PooledCost if problem.slots.count > 1 else _COSTS[problem.transceiver.name]
