"""Which cost belongs to which kind of transceiver."""

from airfc_lightning.choices import TransceiverName
from airfc_lightning.solvers.cost import Cost
from airfc_lightning.solvers.gains import DiagonalCost, ScalarCost
from airfc_lightning.solvers.problem import Problem
from airfc_lightning.solvers.transceiver import ReducedCost

_COSTS: dict[TransceiverName, type[Cost]] = {
    "full": ReducedCost,
    "diagonal": DiagonalCost,
    "scalar": ScalarCost,
}


def cost_class(problem: Problem) -> type[Cost]:
    """The cost for the problem's kind of transceiver."""
    return _COSTS[problem.transceiver.name]
