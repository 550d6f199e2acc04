"""Settles on one reading of a user's channel arrays, or says which keys would."""

from collections.abc import Sequence

from airfc_lightning.channels.axes import (
    LEGEND,
    SIDES,
    Matrices,
    Reading,
    as_keys,
    axes_key,
    check_named,
    lengths_of,
)
from airfc_lightning.channels.layouts import (
    but_for_subcarriers,
    conceivable,
    fitting,
    has_subcarriers,
    has_unnamed_paths,
    of_paths,
    outline,
    subcarriers_second,
    unusual,
)
from airfc_lightning.channels.subcarriers import Choice, numbers_of
from airfc_lightning.errors import InputError, require
from airfc_lightning.python_terms import logger_for_callers

logger = logger_for_callers(__name__)


def settle(
    matrices: Matrices, named: Reading, order: str | None, subcarrier: Choice
) -> tuple[Reading, dict[str, int]]:
    """The axes of each matrix and the length of each axis, from the shapes alone.

    Args:
        named: the axes that the user gave.
        order: whether S is ``first`` or ``last``, if the user said.
    """
    require(
        order in (None, "first", "last"),
        f"channel.realisation_axis={order} must be first, last or null.",
    )
    for matrix, axes in named.items():
        require(matrix in matrices, f"{axes_key(matrix)} is set, but there is no {matrix}.")
        check_named(matrix, matrices[matrix], axes)
    require(
        all(0 not in stored.shape for stored in matrices.values()),
        f"one of {_shapes(matrices)} is empty. Save the channel again.",
    )
    is_wide = isinstance(subcarrier, str | Sequence)
    reading = _only_reading(matrices, named, order, is_wide)
    if subcarrier is None and not named:
        reading = _last_axis_as_realisations(matrices, reading)
    lengths = lengths_of(matrices, reading)
    assert lengths is not None
    if subcarrier is None and lengths["f"] > 1:
        raise _no_subcarrier(matrices, reading, named, unusual(matrices, named, order))
    require(
        not is_wide or "f" in "".join(reading.values()),
        f"channel.subcarrier={subcarrier}, but as {as_keys(reading)} the shapes "
        f"{_shapes(matrices)} have no subcarriers. Name their axis f.",
    )
    require(
        all(0 <= number < lengths["f"] for number in numbers_of(subcarrier, lengths["f"])),
        f"channel.subcarrier={subcarrier}, but as {as_keys(reading)} the shapes "
        f"{_shapes(matrices)} have subcarriers 0 to {lengths['f'] - 1}. Choose one, or name an "
        "axis f.",
    )
    if pairs := _as_pairs(matrices, reading, named):
        logger.warning(
            "%s: read as real numbers. If the axis of two holds real and imaginary parts, set %s. "
            "If not, set %s.",
            *(_shapes(matrices), as_keys(pairs), as_keys(reading)),
        )
    return reading, lengths


def _shapes(matrices: Matrices) -> str:
    return ", ".join(map(str, matrices.values()))


def _only_reading(matrices: Matrices, named: Reading, order: str | None, is_wide: bool) -> Reading:
    readings = fitting(matrices, named, order)
    if is_wide:
        wide = [own for own in readings if has_subcarriers(matrices, own)]
        wide += [own for own in subcarriers_second(matrices, named) if own not in wide]
        readings = wide or readings
    paths = of_paths(matrices, named)
    if paths and (len(readings) != 1 or has_unnamed_paths(matrices, readings[0], named)):
        others = [own for own in readings if not has_unnamed_paths(matrices, own, named)]
        raise InputError(
            f"the shapes {_shapes(matrices)} need their axes named ({LEGEND}).\n{_summing(paths)}"
            + f" If there are no paths, set {_ways(matrices, others[:3])}." * bool(others)
        )
    readings = [_without_paths(matrices, reading, named) for reading in readings]
    if not readings and (unequal := but_for_subcarriers(matrices, named)):
        counts = {m: matrices[m].length(axes, "f") for m, axes in unequal.items() if "f" in axes}
        raise InputError(
            f"as {as_keys(unequal)}, the shapes {_shapes(matrices)} disagree on the number of "
            f"subcarriers: {', '.join(f'{m} has {count}' for m, count in counts.items())}.\n"
            "Save every matrix on the same subcarriers, or name other axes."
        )
    if not readings:
        raise InputError(
            f"the shapes {_shapes(matrices)} disagree on M or another size, in every usual layout."
            f"\n{_suggestion(matrices, named)}"
        )
    if len(readings) > 1:
        readings = _square_direct_path(matrices, readings) or readings
    if len(readings) > 1:
        readings += filter(None, [_stepped(matrices, own) for own in readings if not is_wide])
        by_order = not order and all(
            len(fitting(matrices, named, end)) == 1 for end in ("first", "last")
        )
        raise InputError(
            f"the shapes {_shapes(matrices)} can be read in {len(readings)} ways."
            + " Set channel.realisation_axis=first or channel.realisation_axis=last." * by_order
            + f"\n{'Or set' if by_order else 'Set'} {_ways(matrices, readings[:4])}."
        )
    (reading,) = readings
    if paths and order != "last":
        logger.warning(
            "%s: read as %s; set these keys to confirm it. %s",
            *(_shapes(matrices), _ways(matrices, [reading]), _summing(paths)),
        )
    others = unusual(matrices, named, order) if len(matrices) > 1 and not is_wide else []
    for other in [x for x in others if outline(matrices, x) != outline(matrices, reading)][:1]:
        logger.warning(
            "%s: read as %s (%s). If you mean %s, set %s.",
            *(_shapes(matrices), as_keys(reading), _sizes(matrices, reading)),
            *(_sizes(matrices, other), as_keys(other)),
        )
    return reading


def _square_direct_path(matrices: Matrices, readings: list[Reading]) -> list[Reading]:
    """``Hd`` alone always fits both ways: take square matrices, stacked as its language does."""
    if list(matrices) != ["Hd"]:
        return []
    stored = matrices["Hd"]
    axes = "rts" if stored.is_matlab else "srt"
    rows, columns, count = (stored.length(axes, letter) for letter in "rts")
    if {"Hd": axes} not in readings or not 1 < rows == columns != count:
        return []
    logger.warning(
        "%s is read as %s square matrices. Set channel.hd_axes=%s to confirm that, or name other "
        "axes.",
        *(stored, count, axes),
    )
    return [{"Hd": axes}]


def _ways(matrices: Matrices, readings: list[Reading]) -> str:
    return " or ".join(f"{as_keys(reading)} ({_sizes(matrices, reading)})" for reading in readings)


def _sizes(matrices: Matrices, reading: Reading) -> str:
    lengths = lengths_of(matrices, reading) or {}
    names = {"s": "S", "t": "N_tx", "r": "N_rx"} | ({"m": "M"} if "H1" in matrices else {})
    names |= {"f": "F"} if lengths["f"] > 1 else {}
    return ", ".join(f"{name}={lengths[letter]}" for letter, name in names.items())


def _suggestion(matrices: Matrices, named: Reading) -> str:
    reading = conceivable(matrices, named) or conceivable(matrices, {})
    if reading is None:
        return (
            "Save H1 as [S, M, N_tx], H2 as [S, N_rx, M] and Hd as [S, N_rx, N_tx], or name the "
            f"axes with {', '.join(map(axes_key, matrices))} ({LEGEND})."
        )
    keys = _with_centre(matrices, reading)
    turned = [
        m for m, axes in reading.items() if 0 <= axes.find(SIDES[m][1]) < axes.find(SIDES[m][0])
    ]
    hermitian = (
        f" Add 'channel.conjugate=[{','.join(turned)}]' if you saved the conjugate transpose."
    )
    band = " For every subcarrier, write all as the number." * has_subcarriers(matrices, reading)
    return f"If the axes are so, set {keys} ({LEGEND}).{hermitian if turned else ''}{band}"


def _without_paths(matrices: Matrices, reading: Reading, named: Reading) -> Reading:
    if has_unnamed_paths(matrices, reading, named):
        raise InputError(
            f"the shapes {_shapes(matrices)} are Sionna's, with several paths or time steps on the "
            f"last axis but one.\n{_for_impulse_response(matrices, reading)} "
            f"{_for_frequency_response(matrices, reading, named)}"
        )
    return {matrix: axes.replace("p", "1") for matrix, axes in reading.items()} | named


def _for_impulse_response(matrices: Matrices, reading: Reading) -> str:
    advice = "For an impulse response (paths, then time steps), set"
    if stepped := _stepped(matrices, reading):
        return f"{advice} {as_keys(stepped)}, which sums the paths of each step."
    if (lengths_of(matrices, reading) or {})["f"] > 1:
        return f"{advice} {as_keys(reading)} channel.subcarrier=0, which sums the first step's."
    single = {matrix: axes.replace("f", "1") for matrix, axes in reading.items()}
    return f"{advice} {as_keys(single)}, which sums the paths."


def _for_frequency_response(matrices: Matrices, reading: Reading, named: Reading) -> str:
    advice = "For a frequency response (time steps, then subcarriers),"
    as_time = {m: axes.replace("s", "1").replace("p", "s") for m, axes in reading.items()} | named
    if all(matrices[m].allows(a) for m, a in as_time.items()) and lengths_of(matrices, as_time):
        return f"{advice} set {_with_centre(matrices, as_time)}."
    return f"{advice} keep one time step, and save again."


def _summing(reading: Reading) -> str:
    return (
        "If the last axis holds Sionna RT's paths, save paths.cir(), since paths.a lacks the "
        f"phases of the delays. If the gains include those, set {as_keys(reading)} to sum them."
    )


def _with_centre(matrices: Matrices, reading: Reading) -> str:
    """The keys of ``reading``, and the subcarrier at which Sionna puts the carrier."""
    count = (lengths_of(matrices, reading) or {})["f"]
    return as_keys(reading) + f" channel.subcarrier={count // 2}" * (count > 1)


def _with_all(reading: Reading) -> str:
    return f"{as_keys(reading)} channel.subcarrier=all"


def _stepped(matrices: Matrices, reading: Reading) -> Reading:
    """The reading with its subcarriers as realisations, if it has only the former."""
    lengths = lengths_of(matrices, reading) or {}
    if lengths["s"] > 1 or lengths["f"] == 1:
        return {}
    return {m: a.replace("s", "1").replace("f", "s") for m, a in reading.items()}


def _last_axis_as_realisations(matrices: Matrices, reading: Reading) -> Reading:
    """Where nothing else varies, the last axis is a sequence of channels, whatever it steps."""
    lengths = lengths_of(matrices, reading) or {}
    if not (stepped := _stepped(matrices, reading)):
        return reading
    logger.warning(
        "%s: the last axis is read as %s realisations. If it holds subcarriers, "
        "channel.subcarrier=%s takes the centre, and =all the band. To confirm, set %s.",
        *(_shapes(matrices), lengths["f"], lengths["f"] // 2, as_keys(stepped)),
    )
    return stepped


def _no_subcarrier(
    matrices: Matrices, reading: Reading, named: Reading, others: list[Reading]
) -> InputError:
    count = (lengths_of(matrices, reading) or {})["f"]
    second = subcarriers_second(matrices, named)
    pairs = _as_pairs(matrices, reading, {})
    others = [other for other in others if "f" not in "".join(other.values())]
    return InputError(
        f"the shapes {_shapes(matrices)} hold {count} subcarriers, if read as DeepMIMO or "
        f"Sionna saves them or as you named them.\nTo take them all, set {_with_all(reading)}."
        + "".join(f" If they are the second axis, set {_with_all(own)}." for own in second)
        + f" To take the centre, set {_with_centre(matrices, reading)}."
        + f" If they are real and imaginary parts, set {as_keys(pairs)}." * bool(pairs)
        + f" If there are no subcarriers, set {_ways(matrices, others[:3])}." * bool(others)
    )


def _as_pairs(matrices: Matrices, reading: Reading, named: Reading) -> Reading:
    """The reading in which a real array's axis of two is real and imaginary, if there is one."""
    for letter in "fs":
        pairs = {
            matrix: axes.replace(letter, "c")
            for matrix, axes in reading.items()
            if matrix not in named and letter in axes
            if matrices[matrix].allows(axes.replace(letter, "c"))
        }
        if pairs:
            return reading | pairs
    return {}
