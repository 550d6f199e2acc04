"""Puts trained weights into a link whose channel, power or noise may have changed."""

from pathlib import Path

from torch import Tensor

from airfc_lightning.capabilities import Capability
from airfc_lightning.compat.released_runs import (
    converted_layers,
    fill_trained_uses,
    migrated_weights,
)
from airfc_lightning.compat.settings import is_as_released
from airfc_lightning.compat.tiled_layers import is_solved
from airfc_lightning.config.flat import flatten
from airfc_lightning.config.misfits import naming_misfits
from airfc_lightning.config.plugins import build
from airfc_lightning.config.schema import Plugin, RunSettings, parse
from airfc_lightning.config.trust import require_trusted
from airfc_lightning.errors import require
from airfc_lightning.link.air_linear import AirLinear
from airfc_lightning.link.link import Link
from airfc_lightning.physical.impairments import ChainStage, Impairment
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.transmitter_faults import TransmitterFault
from airfc_lightning.runs.link_building import sends_pilots
from airfc_lightning.runs.parts import Parts
from airfc_lightning.surfaces.surface import Surface
from airfc_lightning.training.checkpoints import load_weights, read_checkpoint

_LEVELS = (
    "power.max_power",
    "noise.amplitude",
    "stage_control.own_power",
    "stage_control.own_amplitude",
)
_NOT_IN_VALIDATION = (
    *("checkpoint", "resume", "monitor", "threads", "callbacks", "data.root", "data.mirror"),
    *("logger.", "optimizer.", "penalty.", "test.", "trainer."),
)


def restore_trained(parts: Parts, path: Path) -> None:
    """Load what was learnt, and keep what the settings say of the world around it.

    The receiver's gain follows a change of P or of ``gain_db``, as automatic gain control would,
    so that such a change moves the SNR and not the signal's size against the bias.
    """
    settings, model, checkpoint = parts.settings, parts.module, read_checkpoint(path)
    trained = parse(RunSettings, checkpoint["config"])
    model.on_load_checkpoint(checkpoint)
    state, fresh = migrated_weights(checkpoint, model), model.state_dict()
    solved = [one for at, one in converted_layers(model).items() if is_solved(one, state, at)]
    same_world = _world(settings) == _world(trained)
    # An aged channel must not become young again because of an impairment that leaves it alone.
    same_truth = not same_world and _true_world(settings) == _true_world(trained)
    kept = ("setting", "true_channel.") if same_truth else ("setting",)
    for name, module in model.named_modules(remove_duplicate=False):
        if isinstance(module, Link):
            levels = tuple(f"{name}.{level}" for level in _LEVELS)
            state |= {key: value for key, value in fresh.items() if key.startswith(levels)}
        elif isinstance(module, SimulatedMedium):
            if not same_world:
                state = {
                    k: v
                    for k, v in state.items()
                    if not k.startswith(f"{name}.") or k.removeprefix(f"{name}.").startswith(kept)
                }
                state = {f"{name}.{key}": value for key, value in module.named_buffers()} | state
            if not module.tunable or settings.traits.adapts:
                state[f"{name}.setting"] = module.setting
            elif _changes_table(settings, trained):
                key = f"{name}.setting"
                state[key] = _nearest_setting(module, state[key], trained, path)
    with naming_misfits(path, trained, settings):
        load_weights(model, state, path)
    for layer in solved:
        layer.mark_solved()  # Another fixed surface must not pass for fine-tuning.
    parts.files.curves.restore(checkpoint, model)
    power_change_db = settings.link.P_max_db - trained.link.P_max_db
    gain_change_db, saved = _gain_db(settings) - _gain_db(trained), checkpoint["state_dict"]
    for name, module in model.named_modules():
        if isinstance(module, Link):
            fill_trained_uses(module.power, trained.data.batch_size)
            if isinstance(module, AirLinear) and module.stages is not None:
                earlier = {level: saved[f"{name}.{level}"] for level in _LEVELS}
                module.follow_stages(earlier, gain_change_db)
            else:
                module.follow_levels(power_change_db, gain_change_db)


def validates_alike(settings: RunSettings, trained: RunSettings) -> bool:
    """Whether validation under ``settings`` would find what it found in training."""
    first, second = (
        {
            key: value
            for key, value in flatten(own.model_dump()).items()
            if not (key.startswith(_NOT_IN_VALIDATION) or is_as_released(key, value))
        }
        | {"precision": own.trainer.precision, "root": own.data.target and own.data.root}
        for own in (settings, trained)
    )
    return first == second


def _changes_table(settings: RunSettings, trained: RunSettings) -> bool:
    """A table's setting is a place in that table, and means nothing to another surface."""
    first, second = ((own.ris.target, own.ris.options) for own in (settings, trained))
    return first != second and any(own.endswith(".TableSurface") for own, _ in (first, second))


def _nearest_setting(
    medium: SimulatedMedium, setting: Tensor, trained: RunSettings, path: Path
) -> Tensor:
    """Ask each element for the reflection that the trained surface had."""
    require_trusted(path, {"ris": trained.ris.model_dump()}, ())
    earlier = build("ris", trained.ris, Surface).mounted(medium.channel.surface_sizes)
    reflection = earlier(earlier.limit(setting))
    require(
        earlier.capabilities_at(setting)
        == medium.surface.capabilities_at(medium.setting)
        == Capability.OF_SURFACES,
        f"{path} was trained with {trained.ris.target}. A measured table can change places only "
        "with passive elements that reflect one by one.",
    )
    return medium.surface.nearest(reflection)


def _true_world(settings: RunSettings) -> tuple[object, ...]:
    def is_met(name: str, section: Plugin) -> bool:
        impairment = build(f"impairments.{name}", section, Impairment)
        is_at_the_ends = isinstance(impairment, ChainStage | TransmitterFault)
        return not (impairment.needs_estimate or impairment.needs_feedback or is_at_the_ends)

    met = {name: own for name, own in settings.impairments.items() if is_met(name, own)}
    return _world(settings.model_copy(update={"impairments": met}))


def _world(settings: RunSettings) -> tuple[object, ...]:
    # What pilots tell depends on the levels and the surface. Switched off, they are as if absent.
    link, pilots = settings.link, settings.impairments.get("pilots")
    sounding = (pilots, link.P_max_db, link.noise_db, settings.ris)
    others = {name: own.model_dump() for name, own in settings.impairments.items() if own != pilots}
    impairments = flatten({"impairments": others}).items()
    return (
        settings.seed,
        settings.channel,
        settings.medium,
        {key: value for key, value in impairments if not is_as_released(key, value)},
        sounding if sends_pilots(settings) else None,
        settings.ris.L,
        settings.ris.M,
    )


def _gain_db(settings: RunSettings) -> float:
    return float(settings.channel.options.get("gain_db", 0))
