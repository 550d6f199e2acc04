"""The typed schema of the configs.

The defaults are in ``conf/``. Those here are for keys that a group or an older saved config lacks.
"""

import math
import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializeAsAny,
    StrictBool,
    StrictInt,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from airfc_lightning.choices import Budget, FineTune, Objective, TransceiverName
from airfc_lightning.compat.settings import (
    SHARED_NETWORK_KEYS,
    without_unset_band_keys,
    without_unset_file_keys,
)
from airfc_lightning.errors import InputError, require
from airfc_lightning.modes import MODES, Mode
from airfc_lightning.units import MAX_ANTENNAS, MAX_ELEMENTS, MAX_NOISE_DB, MAX_POWER_DB, MAX_SLOTS


def _absolute(path: str) -> str:
    # Not resolve(): a link such as "latest" should stay as the user gave it.
    return os.path.normpath(Path(path).expanduser().absolute())


def _listed(names: Any) -> Any:
    """One spelling for a set of names, which may be given as a single one."""
    names = [names] if isinstance(names, str) else names
    return sorted(set(map(str, names))) if isinstance(names, list) else names


def _noise_level(level_db: float) -> float:
    if not (abs(level_db) <= MAX_NOISE_DB or level_db == -math.inf):
        raise ValueError(f"should be within ±{MAX_NOISE_DB:g}, or -inf for no noise")
    return level_db


Count = Annotated[StrictInt, Field(ge=1)]
Antennas = Annotated[Count, Field(le=MAX_ANTENNAS)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
AbsolutePath = Annotated[str, AfterValidator(_absolute)]
BatchLimit = Count | Annotated[float, Field(gt=0, le=1)] | None


class Section(BaseModel):
    """A part of the config with a fixed set of keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, serialize_by_alias=True)


class Plugin(Section):
    """Names a class. Keys that are not listed here go to its constructor, which checks them."""

    model_config = ConfigDict(extra="allow")
    target: str = Field(alias="_target_")

    @model_validator(mode="before")
    @classmethod
    def _normalise(cls, keys: Any) -> Any:
        """One spelling for each value, so that equal settings compare equal."""
        if not isinstance(keys, dict):
            return keys
        # YAML reads a bare -inf as text.
        infinite = {k: float(v) for k, v in keys.items() if v in ("inf", "+inf", "-inf")}
        path = {"path": _absolute(keys["path"])} if isinstance(keys.get("path"), str) else {}
        return keys | infinite | path

    @property
    def options(self) -> dict[str, Any]:
        """The constructor's own arguments."""
        return dict(self.model_extra or {})


class SurfaceSection(Plugin):
    L: Count
    M: Annotated[Count, Field(le=MAX_ELEMENTS)] | None
    tunable: StrictBool | None = None


_CHANNEL_PATHS = ("h2_path", "hd_path")
_CHANNEL_AXES = ("h1_axes", "h2_axes", "hd_axes")


class ChannelSection(Plugin):
    coherence: Count | None = None

    @model_validator(mode="before")
    @classmethod
    def _normalise_file_keys(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        keys = without_unset_band_keys(keys)
        if "h1_key" not in keys and not str(keys.get("_target_")).endswith(".FileChannel"):
            return keys
        keys = without_unset_file_keys(keys)
        # YAML reads axes such as 111 as a number.
        axes = {k: str(keys[k]) for k in _CHANNEL_AXES if isinstance(keys.get(k), int)}
        paths = {k: _absolute(keys[k]) for k in _CHANNEL_PATHS if isinstance(keys.get(k), str)}
        return keys | axes | paths

    @property
    def files(self) -> list[str]:
        """The paths of the files that the channel is read from."""
        paths = (self.options.get(key) for key in ("path", *_CHANNEL_PATHS))
        return [path for path in paths if isinstance(path, str)]


class SolverSection(Plugin):
    objective: Objective


class OptionalPlugin(Plugin):
    """A part of ours, unless the user names one of their own."""

    target: str | None = Field(None, alias="_target_")  # type: ignore[assignment]


class NetworkSection(OptionalPlugin):
    layers: str | list[str]
    exclude: str | list[str]
    mixer: SerializeAsAny[StrictBool | None] = None
    middle: SerializeAsAny[StrictBool] = True
    fine_tune: SerializeAsAny[FineTune] = "link"

    @field_validator(*SHARED_NETWORK_KEYS, mode="wrap")
    @classmethod
    def _unless_the_networks_own(cls, value: Any, check: Any, info: ValidationInfo) -> Any:
        return value if info.data.get("target") else check(value)


class OptimizerSection(Plugin):
    lr: Annotated[Finite, Field(gt=0)]
    schedule: Literal["cosine", "constant"]
    decay_epochs: Count | None
    surface_lr: Annotated[Finite, Field(ge=0)] | None = None


class LinkSection(Section):
    P_max_db: Annotated[Finite, Field(ge=-MAX_POWER_DB, le=MAX_POWER_DB)]
    noise_db: Annotated[float, AfterValidator(_noise_level)] | None
    N_tx: Antennas | None
    N_rx: Antennas | None
    transceiver: TransceiverName = "full"
    uses: Annotated[Count, Field(le=MAX_SLOTS)] = 1
    transmitters: Antennas = 1


class TrainedLinkSection(LinkSection):
    budget: Budget
    whiten: StrictBool


class DataSection(OptionalPlugin):
    name: Literal[
        "auto", "mnist", "fashion_mnist", "mnist_sample", "fashion_mnist_sample", "image_folder"
    ] = "auto"
    root: AbsolutePath | None
    batch_size: Count
    mirror: str | None = None
    image_size: Annotated[Count, Field(le=1024)] | None = None
    channels: Literal[1, 3] | None = None


class PenaltySection(Section):
    power: Annotated[Finite, Field(ge=0)]
    surface: Annotated[Finite, Field(ge=0)]


class CodedSection(Section):
    gap_db: Annotated[Finite, Field(ge=0, le=MAX_POWER_DB)] = 0.0


class AdaptiveSection(Section):
    power_range_db: Annotated[list[Finite], Field(min_length=2, max_length=2)] | None = None
    pool: Count = 32


class EnergySection(Section):
    """The assumptions behind ``cost/joules``; docs/costs.md gives their sources."""

    amplifier_efficiency: Annotated[Finite, Field(gt=0, le=1)] = 0.5
    conversion_j: Annotated[Finite, Field(ge=0)] = 1.15e-11
    multiplication_j: Annotated[Finite, Field(ge=0)] = 4.6e-12
    element_w: Annotated[Finite, Field(ge=0)] = 5e-3


class DrawsSection(Section):
    draws: Annotated[Count, Field(le=10_000)] = 1
    redraw: Annotated[
        list[Literal["noise", "fading", "faults"]], BeforeValidator(_listed), Field(min_length=1)
    ] = ["noise"]


class TrainerSection(Section):
    """Lightning's ``Trainer``; further keys go to it as they are."""

    model_config = ConfigDict(extra="allow")
    max_epochs: Count | Literal[-1]
    accelerator: str
    devices: StrictInt | list[StrictInt] | Literal["auto"]
    # Half-precision weights cannot hold a channel, so "bf16-true" and "16-true" are left out.
    precision: Literal["32-true", "64-true", "bf16-mixed", "16-mixed", 32, 64]
    limit_train_batches: BatchLimit
    limit_val_batches: Literal[0] | BatchLimit
    limit_test_batches: BatchLimit


class LoggerSection(OptionalPlugin):
    name: str = "csv"
    project: str | None = None
    entity: str | None = None
    group: str | None = None
    offline: StrictBool = False

    @model_validator(mode="after")
    def _is_known(self) -> Self:
        require(
            self.target is not None or self.name in ("csv", "wandb", "tensorboard"),
            f"logger.name={self.name} must be csv, wandb or tensorboard, or set logger._target_.",
        )
        return self


class LinkSettings(Section):
    """What every command needs to build a medium and a solver."""

    seed: Annotated[StrictInt, Field(ge=0)]
    ris: SurfaceSection
    medium: Plugin
    channel: ChannelSection
    link: LinkSection
    impairments: dict[str, Plugin]
    solver: SolverSection

    @model_validator(mode="after")
    def _every_surface_has_an_element(self) -> Self:
        require(
            self.ris.M is None or self.ris.L <= self.ris.M,
            f"ris.L={self.ris.L} is more than ris.M={self.ris.M}, the elements of all surfaces "
            "together. Lower ris.L or raise ris.M.",
        )
        return self


class RunSettings(LinkSettings):
    """The settings of ``airfc-train`` and ``airfc-eval``."""

    mode: Literal[tuple(MODES)]  # type: ignore[valid-type]
    link: TrainedLinkSection
    data: DataSection
    network: NetworkSection
    optimizer: OptimizerSection
    penalty: PenaltySection
    trainer: TrainerSection
    logger: LoggerSection
    teacher: AbsolutePath | None
    resume: AbsolutePath | None
    threads: Count | None
    checkpoint: AbsolutePath | None = None
    module: OptionalPlugin = OptionalPlugin.model_validate({})
    callbacks: dict[str, Plugin | None] = {}
    monitor: str | None = None
    coded: CodedSection = CodedSection()
    adaptive: AdaptiveSection = AdaptiveSection()
    energy: EnergySection = EnergySection()
    test: DrawsSection = DrawsSection()

    @property
    def traits(self) -> Mode:
        """What the mode does."""
        return MODES[self.mode]

    @property
    def learns_weights(self) -> bool:
        """Whether the layers that it converts, if any, are fine-tuned by their weights."""
        return self.network.fine_tune == "weights" and self.traits.fine_tunes_links

    @property
    def is_solved(self) -> bool:
        """Whether nothing is trained: a teacher's links are solved for each realisation."""
        return not self.traits.trains

    @property
    def probes(self) -> bool:
        """Whether the surface is learnt by probing."""
        return self.traits.feeds_back and bool(self.ris.tunable)

    @property
    def own_model(self) -> tuple[str, Plugin] | None:
        """The section that names the user's module or network, with its key."""
        sections = (("module", self.module), ("network", self.network))
        return next(((name, section) for name, section in sections if section.target), None)

    @model_validator(mode="after")
    def _own_parts_are_named(self) -> Self:
        for name in ("data", "network", "module", "logger"):
            section = getattr(self, name)
            require(
                section.target or not section.options,
                f"{name}.{next(iter(section.options), '')} is not a setting without "
                f"{name}._target_. --cfg job lists them.",
            )
        require(
            not (self.module.target and self.network.target),
            "module._target_ replaces the whole classifier, so network._target_ would not be "
            "used. Remove one, or hand the network over as +module.NAME._target_.",
        )
        return self

    @model_validator(mode="after")
    def _fits_the_mode(self) -> Self:
        require(
            not self.traits.adapts or (self.link.transceiver == "full" and not self.link.whiten),
            f"mode={self.mode} sends on the channel's own modes, which takes the full transceiver "
            "and leaves nothing to whiten. Leave out link.transceiver and link.whiten.",
        )
        require(
            self.network.middle
            or self.network.target is not None
            or not (self.traits.has_link or self.own_model),
            "network.middle=false leaves the link's layer out of the paper's network, so it needs "
            "mode=digital and no network of your own.",
        )
        require(
            not (self.resume and self.is_solved),
            f"mode={self.mode} trains nothing, so it cannot resume. Use teacher=, or airfc-eval.",
        )
        require(
            not (self.traits.sends_bits and (self.link.transceiver != "full" or self.link.whiten)),
            f"mode={self.mode} sends bits on the channel's best beams, so it has no small "
            "transceiver and nothing to whiten. Leave out link.transceiver and link.whiten.",
        )
        return self


class SolveSettings(LinkSettings):
    """The settings of ``airfc-solve``."""

    weight: AbsolutePath
    weight_key: str | StrictInt | None
    weight_transpose: StrictBool = False
    weight_pairs: StrictBool = False
    output: AbsolutePath
    realisations: Annotated[Count, Field(le=100_000)] | None
    activations: AbsolutePath | None
    sensitivity: AbsolutePath | None


Model = TypeVar("Model", bound=BaseModel)


def parse(schema: type[Model], config: Any) -> Model:
    """Check ``config`` against ``schema``; the first fault becomes a one-line refusal."""
    try:
        return schema.model_validate(config)
    except ValidationError as error:
        raise refusal(error, config) from None


def refusal(error: ValidationError, config: Any, prefix: str = "") -> InputError:
    """Pydantic's first complaint, in terms of config keys."""
    fault = error.errors()[0]
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return cause
    keys = [prefix] if prefix else []
    for part in fault["loc"]:
        # The location also names union members, which are no keys.
        if isinstance(config, dict) and (part in config or fault["type"] == "missing"):
            keys.append(str(part))
            config = config.get(part)
    key = ".".join(keys)
    if fault["type"] == "missing":
        return InputError(f"{key} is missing. Give it a value.")
    if fault["type"] == "extra_forbidden":
        return InputError(f"{key} is not a setting. --cfg job lists them.")
    reason = fault["msg"][:200].removeprefix("Input ").removeprefix("Value error, ")
    return InputError(f"{key}={fault['input']} is refused: it {reason}.")
