"""Opens the module paths of earlier releases, which pickles and saved configs name."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

PACKAGE = "airfc_lightning"
# Each module that is gone, and those that now hold what it defined.
MOVED = {
    "channels.stages": ["surfaces.stages"],
    "models.attention": ["conversion.attention"],
    "models.batches": ["conversion.batches"],
    "models.calibration": ["conversion.calibration"],
    "models.coded": ["coded.coded_layer"],
    "models.conversion": ["conversion.convert"],
    "models.converted": ["conversion.converted", "conversion.tiles"],
    "models.coverage": ["conversion.coverage"],
    "models.digital": ["conversion.digital"],
    "models.export": ["conversion.export"],
    "models.folding": ["conversion.folding", "conversion.fold_cache"],
    "models.kinds": ["conversion.layer_kinds"],
    "models.link_report": ["conversion.link_report"],
    "models.migration": ["compat.tiled_layers"],
    "models.passage": ["conversion.passage"],
    "models.refitting": ["conversion.refitting"],
    "models.replacing": ["conversion.replacing"],
    "models.retuning": ["conversion.retuning"],
    "models.selection": ["conversion.selection"],
    "models.stand_in": ["conversion.stand_in"],
    "models.tiling": ["conversion.tiling"],
    "models.traffic": ["conversion.tile_traffic"],
    "models.transposed": ["conversion.transposed"],
    "models.trial": ["conversion.trial"],
    "models.views": ["conversion.views"],
    "physical.air_linear": ["link.air_linear", "link.penalty"],
    "physical.amplifiers": ["physical.amplification", "surfaces.active"],
    "physical.connected": ["surfaces.connected"],
    "physical.feedback": ["link.feedback"],
    "physical.link": ["link.link"],
    "physical.noise": ["link.noise", "units"],
    "physical.power": ["link.power", "units", "layers.energy"],
    "physical.probing": ["link.probing"],
    "physical.quantiser": ["coded.quantiser"],
    "physical.replay": ["link.replay"],
    "physical.solved_link": ["link.air_linear"],
    "physical.stage_control": ["link.stage_control"],
    "physical.surfaces": ["surfaces.elements", "surfaces.surface"],
    "physical.traffic": ["link.traffic"],
    "physical.transceivers": ["link.transceivers"],
    "physical.whitening": ["link.whitening"],
    "reports.curves": ["reports.result_curves"],
    "reproduction.kinds": ["reproduction.point_kinds"],
    "reproduction.solving": ["reproduction.solved_point"],
    "runs.link": ["runs.link_building"],
    "runs.solving": ["runs.solve_job"],
    "solvers.amplified": ["solvers.costs.amplified"],
    "solvers.capacity": ["coded.capacity"],
    "solvers.cost": ["solvers.costs.cost"],
    "solvers.gains": ["solvers.costs.gains"],
    "solvers.kinds": ["solvers.costs.by_transceiver"],
    "sweeps.cost": ["sweeps.duration"],
    "training.migration": ["compat.optimiser_state"],
    "training.progress": ["training.progress_callback"],
}
# SolvedLink, the first release's tile of a converted layer, added no state to its base class.
RENAMED = {"SolvedLink": "AirLinear", "_note_channel": "note_channel"}


class MovedModules:
    """An import hook that serves the paths in ``MOVED``."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        return ModuleSpec(name, self) if package == PACKAGE and path in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_find, MOVED[module.__name__.partition(".")[2]])


def serve_moved_modules() -> None:
    """Let the old paths be imported."""
    sys.meta_path.append(MovedModules())


def _find(homes: Sequence[str], name: str) -> Any:
    for home in () if name.startswith("__") else homes:
        found = vars(import_module(f"{PACKAGE}.{home}")).get(RENAMED.get(name, name))
        if found is not None:
            return found
    raise AttributeError(f"{name} is in none of {', '.join(homes)}.")
