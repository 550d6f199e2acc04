from .channels.geometric import GeometricChannel
from .channels.realisation import Realisation
from .channels.recorded import ArrayChannel, FileChannel
from .channels.rician import RicianChannel
from .channels.source import Channel
from .channels.stacked import StackedChannel
from .layers.linear import ComplexLinear
from .models.conversion import convert
from .models.export import export_links
from .models.kinds import register_layer
from .models.link_report import link_report
from .models.retuning import retune
from .models.views import LayerView
from .physical.air_linear import AirLinear, penalty
from .physical.amplifiers import ActiveSurface
from .physical.connected import ConnectedSurface
from .physical.impairments import (
    Ageing,
    DeadElements,
    EstimationError,
    PhaseError,
    ReciprocityMismatch,
)
from .physical.media import CascadeMedium, DirectMedium, ParallelMedium
from .physical.medium import Medium
from .physical.pilots import Pilots
from .physical.surfaces import (
    CoupledSurface,
    QuantizedSurface,
    RelaxedSurface,
    Surface,
    UnitSurface,
)
from .solvers.alternating import AlternatingSolver
from .solvers.joint import JointSolver
from .solvers.solving import solve

__all__ = [
    "ActiveSurface",
    "Ageing",
    "AirLinear",
    "AlternatingSolver",
    "ArrayChannel",
    "CascadeMedium",
    "Channel",
    "ComplexLinear",
    "ConnectedSurface",
    "CoupledSurface",
    "DeadElements",
    "DirectMedium",
    "EstimationError",
    "FileChannel",
    "GeometricChannel",
    "JointSolver",
    "LayerView",
    "Medium",
    "ParallelMedium",
    "PhaseError",
    "Pilots",
    "QuantizedSurface",
    "Realisation",
    "ReciprocityMismatch",
    "RelaxedSurface",
    "RicianChannel",
    "StackedChannel",
    "Surface",
    "UnitSurface",
    "convert",
    "export_links",
    "link_report",
    "penalty",
    "register_layer",
    "retune",
    "solve",
]
