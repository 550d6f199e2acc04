"""From settings to a network."""

import torch
from torch import Tensor, nn

from airfc_lightning.cli.link import build_medium, build_solver
from airfc_lightning.cli.plugins import build
from airfc_lightning.cli.schema import RunSettings
from airfc_lightning.data.module import ImageData
from airfc_lightning.errors import InputError, first_line, require
from airfc_lightning.models.calibration import observing
from airfc_lightning.models.conversion import convert_by_plan, select_layers
from airfc_lightning.models.converted import LinkPlan
from airfc_lightning.models.paper import AirNetwork, Teacher, feature_count
from airfc_lightning.physical.air_linear import AirLinear
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.noise import checked_noise
from airfc_lightning.solvers.fit import simulated, warn_if_hopeless
from airfc_lightning.units import from_db

OWN_NETWORK_ANTENNAS = 64


def build_digital(settings: RunSettings, data: ImageData) -> nn.Module:
    """The paper's teacher or the user's network, untrained."""
    shape, classes = data.images.image_shape, len(data.images.classes)
    if settings.network.target is None:
        require(not settings.network.options, "network has extra keys but no network._target_.")
        return Teacher(shape, classes, settings.seed)
    # A user's layers draw their first weights from the global generator.
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings.seed)
        network = build("network", settings.network, nn.Module)
        _require_classifier(network, torch.zeros(2, *shape), classes)
    return network


def build_run_medium(settings: RunSettings, data: ImageData) -> Medium:
    """The run's medium; it refuses what the mode cannot use before anything is trained."""
    features = feature_count(data.images.image_shape)
    antennas = OWN_NETWORK_ANTENNAS if settings.network.target else features
    medium = build_medium(settings, antennas, antennas, settings.mode == "distributed")
    if settings.converts:
        build_solver(settings).check(simulated(medium).estimate, simulated(medium).tunable)
    elif settings.mode == "centralized":
        medium.matrix()
    noise_db = medium.noise_db if settings.link.noise_db is None else settings.link.noise_db
    warn_if_hopeless(medium, from_db(settings.link.P_max_db), checked_noise(noise_db))
    return medium


def build_air_network(settings: RunSettings, data: ImageData, medium: Medium) -> AirNetwork:
    """The paper's network for training through the link."""
    features = feature_count(data.images.image_shape)
    link = AirLinear(
        features,
        features,
        medium,
        power_db=settings.link.P_max_db,
        noise_db=settings.link.noise_db,
        budget=settings.link.budget,
        distributed=settings.mode == "distributed",
        whiten=settings.link.whiten,
        seed=settings.seed,
    )
    return AirNetwork(data.images.image_shape, len(data.images.classes), link, settings.seed)


def chosen_layers(settings: RunSettings, teacher: nn.Module) -> list[str]:
    """The names of the layers that go over the air."""
    if settings.network.target is None:
        return ["middle"]
    return select_layers(teacher, settings.network.layers, settings.network.exclude)


def convert_teacher(
    settings: RunSettings, data: ImageData, medium: Medium, teacher: nn.Module
) -> nn.Module:
    """The teacher with its chosen layers over the air."""
    features = feature_count(data.images.image_shape)
    as_in_paper = settings.network.target is None
    plan = LinkPlan(
        medium=simulated(medium),
        power_db=settings.link.P_max_db,
        noise_db=settings.link.noise_db,
        solver=build_solver(settings),
        objective=settings.solver.objective,
        # The paper's layer takes one channel use however few the antennas, and sends F1 x as is.
        tile=(features, features) if as_in_paper else None,
        budget=None if as_in_paper else "per_sample",
        seed=settings.seed,
    )
    plans = dict.fromkeys(chosen_layers(settings, teacher), plan)
    # Emulation solves as it meets each realisation, and a checkpoint brings its own solution.
    solves = settings.mode != "emulation" and not (settings.checkpoint or settings.resume)
    return convert_by_plan(teacher, plans, list(data.calibration_batches()), solves)


def _require_classifier(network: nn.Module, images: Tensor, classes: int) -> None:
    try:
        with observing(network, {}), torch.no_grad():
            logits = network(images)
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"network._target_ cannot take images of shape {list(images.shape[1:])} "
            f"({first_line(error)}). Change the network, data.image_size or data.channels."
        ) from error
    require(
        isinstance(logits, Tensor) and logits.shape == (len(images), classes),
        f"network._target_ must return logits [batch, {classes}] for this data, not "
        f"{list(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__}.",
    )
