"""The three kinds of model that a run can have: the paper's, the user's network, their module."""

import inspect
import logging
from abc import ABC, abstractmethod
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor, nn

from airfc_lightning.adaptive.adaptive_layer import AdaptiveLayer, adaptive_stand_in
from airfc_lightning.capabilities import Capability
from airfc_lightning.coded.coded_layer import CodedLayer
from airfc_lightning.compat.settings import shared_arguments
from airfc_lightning.config.plugins import build, locate, takes
from airfc_lightning.config.saved import is_default
from airfc_lightning.config.schema import RunSettings
from airfc_lightning.conversion.calibration import observing
from airfc_lightning.conversion.learnt_weight import LearntWeightLayer
from airfc_lightning.conversion.selection import (
    is_optional,
    joined,
    select_layers,
    staying_digital,
    warn_of_digital,
)
from airfc_lightning.conversion.separate_layer import separated
from airfc_lightning.conversion.tiles import LinkPlan
from airfc_lightning.errors import InputError, first_line, require
from airfc_lightning.link.transceivers import transceiver_named
from airfc_lightning.models.paper import AirNetwork, Teacher, feature_count
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.runs.fingerprint import file_digest
from airfc_lightning.runs.link_building import (
    LinkMaker,
    build_practice,
    build_run_medium,
    build_solver,
)
from airfc_lightning.runs.optimizers import build_recipe
from airfc_lightning.runs.run_data import RunData, Task
from airfc_lightning.solvers.preparing import simulated
from airfc_lightning.training.checkpoints import read_checkpoint
from airfc_lightning.training.classifier import Classifier

OWN_NETWORK_ANTENNAS = 64

logger = logging.getLogger(__name__)


class Blueprint(ABC):
    """Builds a run's model.

    Attributes:
        task: the sizes that it is built for, if it needs any.
        has_link: whether it can be built round links, and so be trained from scratch.
    """

    task: Task | None = None
    has_link = True

    def __init__(self, settings: RunSettings) -> None:
        self.settings = settings

    @property
    def converts(self) -> bool:
        """Whether the run starts from a digital teacher."""
        return self.settings.traits.starts_from_teacher(self.has_link)

    @abstractmethod
    def build(self, digital: bool) -> nn.Module:
        """The untrained model, digital or round its links."""

    @abstractmethod
    def plan_links(
        self, teacher: nn.Module, saved: Collection[str] | None = None
    ) -> dict[str, LinkPlan]:
        """How the layers of the digital model that :meth:`build` last gave go over the air.

        Args:
            saved: the keys of a state dict whose set of layers is kept; by default those of the
                checkpoint that the run starts from, if any.
        """

    def check(self, model: nn.Module, data: RunData) -> None:  # noqa: B027
        """Refuse a model that does not fit the data."""

    def wrap(self, model: nn.Module) -> LightningModule:
        """What the Trainer gets."""
        return Classifier(model, build_recipe(self.settings), self.settings.seed).train()

    def identity(self) -> list[Any]:
        """What tells teachers apart, beyond their layers and first weights."""
        return []

    def _separated(self, teacher: nn.Module, plans: dict[str, LinkPlan]) -> dict[str, LinkPlan]:
        count = self.settings.link.transmitters
        return {name: separated(plan, name, teacher, count) for name, plan in plans.items()}

    def _plan(self, n_in: int, n_out: int, **choices: Any) -> LinkPlan:
        settings = self.settings
        medium, solver = simulated(build_run_medium(settings, n_in, n_out)), build_solver(settings)
        kind = transceiver_named(settings.link.transceiver)
        solver.check_link(medium, kind, settings.link.uses)
        choices |= {"transceiver": kind, "share_surface": kind.mixes, "uses": settings.link.uses}
        if not kind.mixes:  # Each feature needs an antenna, so a larger layer is tiled.
            choices["tile"] = None
        if settings.learns_weights:
            choices["stand_in"] = LearntWeightLayer
            _check_learnt_weights(settings, medium)
        if settings.traits.sends_bits:
            CodedLayer.check_medium(medium)
            choices["stand_in"] = partial(CodedLayer, gap_db=settings.coded.gap_db)
        if settings.traits.adapts:
            choices["stand_in"] = partial(adaptive_stand_in, practice=build_practice(settings))
            if not settings.checkpoint:
                build_practice(settings).check(medium)
            medium.require_capabilities(
                f"mode={settings.mode}", AdaptiveLayer.needs, "Use mode=emulation."
            )
        link, objective = settings.link, settings.solver.objective
        return LinkPlan(
            medium, link.P_max_db, link.noise_db, solver, objective, seed=settings.seed, **choices
        )


def _check_learnt_weights(settings: RunSettings, medium: SimulatedMedium) -> None:
    user, way_out = "network.fine_tune=weights", "Use network.fine_tune=link."
    medium.require_capabilities(user, Capability.FOLDABLE, way_out)
    require(
        settings.link.transceiver == "full",
        f"{user} solves only F1 and F2 again, so it needs link.transceiver=full. {way_out}",
    )
    require(
        settings.channel.coherence is None or bool(settings.checkpoint),
        f"{user} fits the link to one channel, so it needs channel.coherence=null. For a channel "
        "that changes, use mode=adaptive or network.fine_tune=link.",
    )


class PaperBlueprint(Blueprint):
    """The paper's teacher, and its network that is trained through the link."""

    task: Task

    def __init__(self, settings: RunSettings, task: Task) -> None:
        super().__init__(settings)
        require(
            len(task.input_shape) == 3,
            f"The paper's network takes images [channels, height, width], and this data has "
            f"{list(task.input_shape)}. Name your own in network._target_.",
        )
        channels, height, width = task.input_shape
        self.task, self._shape = task, (channels, height, width)
        self._features = feature_count(self._shape)

    def build(self, digital: bool) -> nn.Module:
        classes, seed = len(self.task.classes), self.settings.seed
        network = self.settings.network
        mixer = not digital if network.mixer is None else network.mixer
        if digital:
            return Teacher(self._shape, classes, seed, mixer, network.middle)
        link = LinkMaker(self.settings, digital=False)(self._features, self._features)
        return AirNetwork(self._shape, classes, link, seed, mixer)

    def plan_links(
        self, teacher: nn.Module, saved: Collection[str] | None = None
    ) -> dict[str, LinkPlan]:
        # The paper's layer takes one channel use however few the antennas, and sends F1 x as is.
        sizes = self._features, self._features
        return self._separated(teacher, {"middle": self._plan(*sizes, tile=sizes, budget=None)})


class NetworkBlueprint(Blueprint):
    """The user's network, inside our classifier."""

    key = "network"
    kind: type[nn.Module] = nn.Module

    def __init__(self, settings: RunSettings) -> None:
        super().__init__(settings)
        self.section = getattr(settings, self.key)
        self.has_link = takes(self.key, self.section, "link")
        require(
            self.has_link or self.converts or not settings.traits.has_link,
            f"mode={settings.mode} trains links from scratch, so {self.section.target} needs an "
            "argument named link, and layers made by link(n_in, n_out). Add them, or use "
            "mode=emulation or mode=centralized, which convert it.",
        )
        require(
            not self.has_link
            or (settings.network.layers in ("*", ["*"]) and not settings.network.exclude),
            f"{self.section.target} places its links itself, so network.layers and network.exclude "
            "would not be used. Remove them.",
        )
        self._shared = shared_arguments(settings.network) if self.key == "network" else {}
        ours = {k: v for k, v in self._shared.items() if not takes(self.key, self.section, k)}
        require(
            "middle" not in ours,
            "network.middle leaves the link's layer out of the paper's network, so it needs "
            "mode=digital and no network of your own.",
        )
        require(
            ours.get("fine_tune", "weights") == "weights",
            f"network.fine_tune={ours.get('fine_tune')} does not exist. Choose link or weights.",
        )
        self._links: list[nn.Module] = []

    def build(self, digital: bool) -> nn.Module:
        link = LinkMaker(self.settings, digital)
        offered = {"link": link} if self.has_link else {}
        # A user's layers draw their first weights from the global generator.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.settings.seed)
            model = build(self.key, self.section, self.kind, **offered, **self._shared)
        self._links = [part for part in model.modules() if part in link.made]
        require(
            not self.has_link or 0 < len(self._links) == len(link.made),
            f"{self.section.target} must call link(n_in, n_out) in its constructor, and keep each "
            "result as a submodule.",
        )
        return model

    def plan_links(
        self, teacher: nn.Module, saved: Collection[str] | None = None
    ) -> dict[str, LinkPlan]:
        if not self.has_link:
            names = self._layers_to_convert(teacher, saved)
            # Rounded up, so that several transmitters share them equally.
            n_tx = OWN_NETWORK_ANTENNAS + -OWN_NETWORK_ANTENNAS % self.settings.link.transmitters
            plan = self._plan(n_tx, OWN_NETWORK_ANTENNAS)
            return self._separated(teacher, dict.fromkeys(names, plan))
        shapes: dict[str, Any] = {
            name: part.get_parameter("weight").shape[:2]
            for name, part in teacher.named_modules()
            if part in self._links
        }
        plans = {
            name: self._plan(n_in, n_out, tile=(n_out, n_in))
            for name, (n_out, n_in) in shapes.items()
        }
        return self._separated(teacher, plans)

    def _layers_to_convert(self, teacher: nn.Module, saved: Collection[str] | None) -> list[str]:
        settings = self.settings
        selection = select_layers(teacher, settings.network.layers, settings.network.exclude)
        if saved is None and (start := settings.checkpoint or settings.resume):
            saved = read_checkpoint(Path(start))["state_dict"]
        prefix = "" if settings.module.target else "network."
        names = [
            name
            for name in selection.names
            if saved is None
            or not is_optional(teacher, name)
            or prefix + joined(name, "digital_weight") in saved
        ]
        warn_of_digital(teacher, staying_digital(teacher, names, selection.declined))
        return names

    def check(self, model: nn.Module, data: RunData) -> None:
        classes, inputs = len(data.task.classes), data.first_batch[0]
        try:
            with observing(model, {}), torch.no_grad(), torch.random.fork_rng(devices=[]):
                logits = model(inputs)
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"network._target_ cannot take inputs of shape {list(inputs.shape[1:])} "
                f"({first_line(error)}). Change the network, data.image_size or data.channels."
            ) from error
        # A user's training set need not hold every class.
        is_logits = isinstance(logits, Tensor) and logits.ndim == 2 and not logits.is_complex()
        spare = logits.shape[1] - classes if is_logits and len(logits) == len(inputs) else -1
        require(
            spare == 0 or (spare > 0 and self.settings.data.target is not None),
            f"network._target_ must return real logits [batch, {classes}] for this data, not "
            f"{list(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__}.",
        )


class ModuleBlueprint(NetworkBlueprint):
    """The user's whole ``LightningModule``."""

    key = "module"
    kind = LightningModule

    def build(self, digital: bool) -> nn.Module:
        module = super().build(digital)
        assert isinstance(module, LightningModule)
        # save_hyperparameters() catches the function, which no logger or checkpoint can hold.
        for saved in (module.hparams, vars(module).get("_hparams_initial", {})):
            saved.pop("link", None)
        return module

    def check(self, model: nn.Module, data: RunData) -> None:
        require(
            is_overridden("training_step", model, LightningModule),
            f"module._target_={self.section.target} has no training_step. Define it.",
        )

    def wrap(self, model: nn.Module) -> LightningModule:
        assert isinstance(model, LightningModule)
        settings = self.settings
        if not is_overridden("configure_optimizers", model):
            model.configure_optimizers = partial(build_recipe(settings).configure, model)  # type: ignore[method-assign]
        elif not (
            is_default(settings, "optimizer")
            or inspect.isclass(locate(self.key, self.section.target))
        ):
            # Of a class this is known, and said, before anything is built.
            logger.warning("optimizer.* is not used: your module configures its own optimiser.")
        return model.train()

    def identity(self) -> list[Any]:
        # The loss and the optimiser are in the module's code.
        kind = locate(self.key, self.section.target)
        source = Path(getattr(inspect.getmodule(kind), "__file__", None) or "")
        return [self.section.model_dump(), source.is_file() and file_digest(source)]
