"""``airfc-calibrate``: a channel file from measurements, or the patterns to measure."""

import os
from contextlib import chdir
from pathlib import Path
from typing import Annotated, Literal

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig
from pydantic import Field, StrictBool, StrictInt

from airfc_lightning.cli.app import run_command
from airfc_lightning.config.composing import plain
from airfc_lightning.config.schema import AbsolutePath, Count, Section, parse
from airfc_lightning.console import pasteable, print_summary
from airfc_lightning.errors import require
from airfc_lightning.files.writing import output_file


class _Common(Section):
    output: AbsolutePath
    seed: Annotated[StrictInt, Field(ge=0)]


class _Fit(_Common):
    measurements: AbsolutePath
    v_path: AbsolutePath | None = None
    v_key: str = "v"
    h_key: str = "H"
    v_axes: str | None = None
    h_axes: str | None = None
    v_unit: Literal["coefficients", "radians", "degrees"] | None = None
    coupling: StrictBool = True
    held_back: Annotated[float, Field(gt=0, le=0.5)] = 0.1


class _Patterns(_Common):
    patterns: Count
    elements: Count
    bits: Annotated[Count, Field(le=16)] | None = None


def main() -> None:
    """The command."""
    run_command("calibrate", _task)


def _task(config: DictConfig) -> None:
    require(
        HydraConfig.get().mode != RunMode.MULTIRUN,
        "airfc-calibrate does not sweep. Leave -m out, and run it once for each file.",
    )
    given = {key: value for key, value in plain(config).items() if value is not None}
    require(
        ("measurements" in given) != ("patterns" in given),
        "Give either measurements=FILE, to fit a twin, or patterns=COUNT with elements=M, to write "
        "the patterns to measure. v_path=FILE names a file of patterns.",
    )
    fits = "measurements" in given
    other, owner = (_Patterns, "patterns") if fits else (_Fit, "measurements")
    for key in other.model_fields:
        require(key in _Common.model_fields or key not in given, f"{key} goes only with {owner}=.")
    with chdir(HydraConfig.get().runtime.cwd):
        print_summary(_fit(parse(_Fit, given)) if fits else _write(parse(_Patterns, given)))


def _fit(settings: _Fit) -> dict[str, str]:
    output, h_path = _checked_output(settings), Path(settings.measurements)
    v_path = Path(settings.v_path or h_path)
    require(
        not any(
            own.exists() and output.exists() and own.samefile(output) for own in (v_path, h_path)
        ),
        f"output={output} would overwrite an input. Name another file.",
    )
    # PyTorch takes seconds to import; a refusal should not wait for it.
    from airfc_lightning.twins.calibrating import calibrate
    from airfc_lightning.twins.measurement_file import Source, read_measurements

    v, h, reading = read_measurements(
        Source(v_path, settings.v_key, settings.v_axes),
        Source(h_path, settings.h_key, settings.h_axes),
        settings.v_unit,
    )
    twin = calibrate(
        v,
        h,
        coupling=settings.coupling,
        held_back=settings.held_back,
        seed=settings.seed,
        progress=True,
    )
    twin.save(output)
    held = len(twin.held_back)
    return {
        "read": f"{reading}: M={v.shape[1]}, N_rx={h.shape[1]}, N_tx={h.shape[2]}",
        "patterns": f"{len(v) - held} fitted, {held} held back",
        "errors": "on the held-back patterns, with their noise, relative to the variance of H",
        "with coupling": f"{twin.coupled_error_db:.1f} dB" + " (kept)" * twin.is_coupled,
        "without": f"{twin.uncoupled_error_db:.1f} dB" + " (kept)" * (not twin.is_coupled),
        "twin": pasteable(output),
    }


def _write(settings: _Patterns) -> dict[str, str]:
    output = _checked_output(settings)
    require(
        not output.exists(),
        f"output={output} exists, and may be the only record of what was measured. Name another "
        "file, or delete it.",
    )
    from airfc_lightning.twins.checking import FEWEST_PATTERNS, MOST_ELEMENTS, MOST_ENTRIES
    from airfc_lightning.twins.pattern_file import write_patterns

    count, elements = settings.patterns, settings.elements
    require(elements <= MOST_ELEMENTS, f"elements={elements} is past the limit, {MOST_ELEMENTS}.")
    most = MOST_ENTRIES // (2 * elements + 2)
    require(
        FEWEST_PATTERNS <= count <= most, f"patterns={count} must be {FEWEST_PATTERNS} to {most}."
    )
    names = write_patterns(output, count, elements, settings.bits, settings.seed)
    return {
        "patterns": f"{pasteable(output)}: {', '.join(names)}, each [{count}, {elements}]",
        "next": "measure H [n, N_rx, N_tx] under each row, save it as H.npz, and run",
        "": f"airfc-calibrate measurements=H.npz v_path={pasteable(output)} output=twin.npz",
    }


def _checked_output(settings: _Common) -> Path:
    output = output_file(settings.output)
    folder = next(own for own in output.parents if own.exists())
    require(
        folder.is_dir() and os.access(folder, os.W_OK),
        f"output={output} cannot be written, as {folder} is not a writable folder.",
    )
    return output
