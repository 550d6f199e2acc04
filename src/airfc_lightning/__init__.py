"""Neural-network layers that are computed over the air.

``__all__`` is the public interface. Importing it loads neither Lightning nor Hydra.
"""

from airfc_lightning.channels.geometric import GeometricChannel
from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.channels.recorded import ArrayChannel, FileChannel
from airfc_lightning.channels.rician import RicianChannel
from airfc_lightning.channels.source import Channel
from airfc_lightning.channels.stacked import StackedChannel
from airfc_lightning.layers.linear import ComplexLinear
from airfc_lightning.models.conversion import convert
from airfc_lightning.models.export import export_links
from airfc_lightning.models.kinds import register_layer
from airfc_lightning.models.link_report import link_report
from airfc_lightning.models.retuning import retune
from airfc_lightning.models.views import LayerView
from airfc_lightning.physical.air_linear import AirLinear, penalty
from airfc_lightning.physical.amplifiers import ActiveSurface
from airfc_lightning.physical.connected import ConnectedSurface
from airfc_lightning.physical.impairments import (
    Ageing,
    DeadElements,
    EstimationError,
    PhaseError,
    ReciprocityMismatch,
)
from airfc_lightning.physical.media import CascadeMedium, DirectMedium, ParallelMedium
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.pilots import Pilots
from airfc_lightning.physical.surfaces import (
    CoupledSurface,
    QuantizedSurface,
    RelaxedSurface,
    Surface,
    UnitSurface,
)
from airfc_lightning.solvers.alternating import AlternatingSolver
from airfc_lightning.solvers.fit import solve
from airfc_lightning.solvers.joint import JointSolver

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
