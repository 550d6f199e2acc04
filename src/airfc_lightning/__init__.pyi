from .adaptive.adaptive_layer import adapt
from .adaptive.adaptive_linear import AdaptiveLinear
from .channels.geometric import GeometricChannel
from .channels.realisation import Realisation
from .channels.recorded import ArrayChannel, FileChannel
from .channels.rician import RicianChannel
from .channels.source import Channel
from .channels.stacked import StackedChannel
from .channels.touchstone import TouchstoneChannel
from .conversion.batches import Inputs
from .conversion.convert import convert
from .conversion.export import export_links
from .conversion.layer_kinds import register_layer
from .conversion.link_report import LayerReport, LinkReport, link_report
from .conversion.retuning import retune
from .conversion.views import LayerView
from .layers.linear import ComplexLinear
from .link.air_linear import AirLinear
from .link.penalty import penalty
from .link.transmitters import Transmitter
from .physical.converters import ADC, DAC
from .physical.impairments import (
    Ageing,
    DeadElements,
    EstimationError,
    Impairment,
    PhaseError,
    ReciprocityMismatch,
)
from .physical.media import CascadeMedium, DirectMedium, ParallelMedium, SimulatedMedium
from .physical.medium import Medium
from .physical.pilots import Pilots
from .physical.power_amplifier import Amplifier
from .physical.transmitter_faults import Silence, SyncError
from .solvers.alternating import AlternatingSolver
from .solvers.joint import JointSolver
from .solvers.problem import Solution
from .solvers.solver import Solver
from .solvers.solving import solve
from .surfaces.active import ActiveSurface
from .surfaces.connected import ConnectedSurface
from .surfaces.controls import NoSurface, RandomSurface
from .surfaces.elements import (
    CoupledSurface,
    QuantizedSurface,
    RelaxedSurface,
    UnitSurface,
)
from .surfaces.measured import TableSurface
from .surfaces.surface import Surface
from .twins.calibrating import calibrate
from .twins.twin import Twin

__all__ = [
    "ADC",
    "DAC",
    "ActiveSurface",
    "AdaptiveLinear",
    "Ageing",
    "AirLinear",
    "AlternatingSolver",
    "Amplifier",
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
    "Impairment",
    "Inputs",
    "JointSolver",
    "LayerReport",
    "LayerView",
    "LinkReport",
    "Medium",
    "NoSurface",
    "ParallelMedium",
    "PhaseError",
    "Pilots",
    "QuantizedSurface",
    "RandomSurface",
    "Realisation",
    "ReciprocityMismatch",
    "RelaxedSurface",
    "RicianChannel",
    "Silence",
    "SimulatedMedium",
    "Solution",
    "Solver",
    "StackedChannel",
    "Surface",
    "SyncError",
    "TableSurface",
    "TouchstoneChannel",
    "Transmitter",
    "Twin",
    "UnitSurface",
    "adapt",
    "calibrate",
    "convert",
    "export_links",
    "link_report",
    "penalty",
    "register_layer",
    "retune",
    "solve",
]
