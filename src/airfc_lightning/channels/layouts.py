"""Which of the layouts in use fit a user's channel arrays, all taken together.

A layout is written with ``a`` for a matrix's rows and ``b`` for its columns. ``p`` is an axis of
Sionna's that holds paths or time steps. A shape cannot tell which, so only the user may sum it.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product

from airfc_lightning.channels.axes import SIDES, Matrices, Reading, Stored, lengths_of

_OURS = {"first": "sab", "last": "abs"}
# DeepMIMO; Sionna RT over receivers or transmitters; Sionna over a batch or receivers.
_OF_TOOLS = ("sabf", "sa1bpf", "1asbpf", "s1a1bpf", "1sa1bpf")
_OURS_WIDE = "sfab"
# Sionna RT's paths without time steps. Its `paths.a` is a pair of real arrays.
_OF_PATHS = ("1a1bp", "sa1bp", "1asbp", "c1a1bp", "csa1bp", "c1asbp")
# Only ever suggested, the likeliest first.
_CONCEIVABLE = (
    *("ab", "sab", "abs", "abc", "cab", "asb", "a", "sa", "as", ""),
    *("sabc", "absc", "csab", "cabs", "scab", "sabf", "absf", "abfs", "sfab", "fsab"),
    *("sabfc", "absfc"),
)
# How odd a transposed matrix is. Papers write the channel as H2ᴴ Θ H1 + Hdᴴ.
_TRANSPOSED = {"H1": 9, "H2": 4, "Hd": 2}
_MOST_AXES = 10


def fitting(matrices: Matrices, named: Reading, order: str | None) -> list[Reading]:
    """The different readings that fit, from the most usual kind of layout that has any.

    Args:
        named: the axes that the user gave.
        order: whether S is ``first`` or ``last``, if the user said.
    """
    if _most_axes(matrices, named) <= 3:
        found = _plain(matrices, named, order, padded=False)
        usual = [reading for reading in found if _is_usual(matrices, reading)]
        return usual or unusual(matrices, named, order)
    alike, unlike = _among_ones(matrices, named, order)
    if order != "last" and (found := _of_tools(matrices, named, order)):
        if any(_is_surely_of_tools(matrices, reading) for reading in found):
            return found
        known = {outline(matrices, reading) for reading in found}
        return found + [reading for reading in alike if outline(matrices, reading) not in known]
    return alike or unlike


def unusual(matrices: Matrices, named: Reading, order: str | None) -> list[Reading]:
    """Also those in which one H2 serves several H1, or axes of length one were dropped or added."""
    axes = _most_axes(matrices, named)
    if axes <= 3:
        return _plain(matrices, named, order, padded=True)
    return _among_ones(matrices, named, order)[0] if axes == 4 else []


def of_paths(matrices: Matrices, named: Reading) -> Reading | None:
    """The reading in which the last axis of an array holds Sionna RT's paths, if that fits."""
    options = {
        matrix: _OF_PATHS if len(stored.shape) > 4 else ["ab", *_OURS.values()]
        for matrix, stored in matrices.items()
    }
    readings = _readings(matrices, named, options)
    return next((own for own in readings if has_unnamed_paths(matrices, own, named)), None)


def subcarriers_second(matrices: Matrices, named: Reading) -> list[Reading]:
    """Our own layout for a band, ``[S, F, rows, columns]``, if that fits."""
    readings = _readings(matrices, named, _beside_flat_ones(matrices, _OURS_WIDE))
    return [own for own in readings[:1] if own != named and has_subcarriers(matrices, own)]


def has_subcarriers(matrices: Matrices, reading: Reading) -> bool:
    """Whether an axis ``f`` is longer than one."""
    return any(matrices[matrix].length(axes, "f") > 1 for matrix, axes in reading.items())


def but_for_subcarriers(matrices: Matrices, named: Reading) -> Reading | None:
    """A reading that would fit, if the matrices had equally many subcarriers."""
    for layout in (*_OF_TOOLS, _OURS_WIDE):
        options = _beside_flat_ones(matrices, layout)
        reading = {m: _spelt(m, own[0]) for m, own in options.items()} | named
        unlettered = {matrix: axes.replace("f", "p") for matrix, axes in reading.items()}
        if (
            all(matrices[matrix].allows(axes) for matrix, axes in reading.items())
            and lengths_of(matrices, unlettered)
            and not lengths_of(matrices, reading)
        ):
            return reading
    return None


def has_unnamed_paths(matrices: Matrices, reading: Reading, named: Reading) -> bool:
    """Whether ``reading`` would sum an axis that the user did not ask to sum."""
    return any(matrices[m].length(axes, "p") > 1 for m, axes in reading.items() if m not in named)


def outline(matrices: Matrices, reading: Reading) -> tuple[str, ...]:
    """What decides the result. A lone axis of subcarriers steps as realisations would."""
    letters = [_telling(matrices[matrix], axes) for matrix, axes in reading.items()]
    return tuple(own if "s" in "".join(letters) else own.replace("f", "s") for own in letters)


def conceivable(matrices: Matrices, named: Reading) -> Reading | None:
    """The likeliest reading that fits if matrices may be transposed, or have further axes."""
    options = {
        matrix: {named[matrix]: (0, "")} if matrix in named else _conceivable(matrix, stored)
        for matrix, stored in matrices.items()
    }

    def oddness(reading: Reading) -> int:
        costs, layouts = zip(*(options[m][axes] for m, axes in reading.items()), strict=True)
        return int(sum(costs)) + 10 * len(set(layouts) - {""})

    return min(_fits(matrices, {m: list(o) for m, o in options.items()}), key=oddness, default=None)


def _beside_flat_ones(matrices: Matrices, layout: str) -> dict[str, list[str]]:
    flat = {2: "ab", 3: "sab"}
    return {matrix: [flat.get(len(own.shape), layout)] for matrix, own in matrices.items()}


def _spelt(matrix: str, layout: str) -> str:
    return layout.translate(str.maketrans("ab", SIDES[matrix]))


def _most_axes(matrices: Matrices, named: Reading) -> int:
    return max((len(s.shape) for matrix, s in matrices.items() if matrix not in named), default=0)


def _orders(order: str | None) -> list[str]:
    return [_OURS[order]] if order else list(_OURS.values())


def _plain(matrices: Matrices, named: Reading, order: str | None, padded: bool) -> list[Reading]:
    padded = padded and any(len(stored.shape) > 2 for stored in matrices.values())
    found = []
    for layout in _orders(order):
        options = {
            matrix: [layout] if len(s.shape) != 2 else ["ab", layout] if padded else ["ab"]
            for matrix, s in matrices.items()
        }
        found += _readings(matrices, named, options)
    return _distinct(matrices, found)


def _is_usual(matrices: Matrices, reading: Reading) -> bool:
    """All that have realisations have equally many, but for one H1 ``[1, M, n_tx]``."""
    counts = {
        matrices[matrix].length(axes, "s")
        for matrix, axes in reading.items()
        if "s" in axes and (axes, matrices[matrix].length(axes, "s")) != ("smt", 1)
    }
    return len(counts) <= 1


def _of_tools(matrices: Matrices, named: Reading, order: str | None) -> list[Reading]:
    found = []
    for layout in _OF_TOOLS:
        options = {
            matrix: [layout, "ab", *_orders(order)] if len(stored.shape) <= 3 else [layout]
            for matrix, stored in matrices.items()
        }
        found += [
            reading
            for reading in _readings(matrices, named, options)
            if len({matrices[m].length(a, "f") for m, a in reading.items() if "f" in a}) <= 1
        ]
    return _distinct(matrices, found)


def _is_surely_of_tools(matrices: Matrices, reading: Reading) -> bool:
    """Sionna's axes of length one give it away. Any four axes could be DeepMIMO's."""
    if max(map(len, reading.values())) > 4:
        return True
    users = [matrices[matrix].length(axes, "s") for matrix, axes in reading.items()]
    subcarriers = max(matrices[matrix].length(axes, "f") for matrix, axes in reading.items())
    # Users differ in their last hop, so an H2 does not serve several H1.
    return users[0] <= min(users[1:], default=users[0]) and (max(users) > 1 or subcarriers == 1)


def _among_ones(
    matrices: Matrices, named: Reading, order: str | None
) -> tuple[list[Reading], list[Reading]]:
    """Our layouts with axes of length one put in: at the same places in each array, and at any."""
    alike: list[Reading] = []
    unlike: list[Reading] = []
    ranks = {matrix: len(stored.shape) for matrix, stored in matrices.items()}
    for ours in _orders(order):
        spread = {
            matrix: [*_spread("ab", rank), *_spread(ours, rank)] if rank != 3 else [ours]
            for matrix, rank in ranks.items()
        }
        options = {m: [x for x in spread[m] if matrices[m].allows(x)] for m in matrices}
        # Spellings that differ only on axes of length one would multiply the work.
        options = {
            m: list({_telling(matrices[m], layout): layout for layout in layouts}.values())
            for m, layouts in options.items()
        }
        unlike += _readings(matrices, named, options)
        longest = max(ranks.keys() - named.keys(), key=ranks.__getitem__)
        for layout in spread[longest]:
            same = {m: [layout] for m, rank in ranks.items() if rank == len(layout)}
            alike += _readings(matrices, named, options | same)
    return _distinct(matrices, alike), _distinct(matrices, unlike)


def _spread(letters: str, rank: int) -> Iterator[str]:
    for places in combinations(range(rank if rank <= _MOST_AXES else 0), len(letters)):
        placed = dict(zip(places, letters, strict=True))
        yield "".join(placed.get(axis, "1") for axis in range(rank))


def _conceivable(matrix: str, stored: Stored) -> dict[str, tuple[int, str]]:
    """Axes that ``stored`` could have, each with how odd it is and the layout that it is from."""
    found: dict[str, tuple[int, str]] = {}
    long = [axis for axis, length in enumerate(stored.shape) if length > 1]
    for cost, layout in enumerate(_CONCEIVABLE):
        for places in (range(len(stored.shape)), long):
            if len(places) != len(layout):
                continue
            placed = dict(zip(places, layout, strict=True))
            spread = "".join(placed.get(axis, "1") for axis in range(len(stored.shape)))
            for extra, sides in ((0, SIDES[matrix]), (_TRANSPOSED[matrix], SIDES[matrix][::-1])):
                if stored.allows(axes := spread.translate(str.maketrans("ab", sides))):
                    found.setdefault(axes, (cost + extra, layout))
    return found


def _readings(
    matrices: Matrices, named: Reading, layouts: Mapping[str, Sequence[str]]
) -> list[Reading]:
    known = {matrix: [stored.layout] for matrix, stored in matrices.items() if stored.layout}
    options = {
        matrix: [_spelt(matrix, layout) for layout in own]
        for matrix, own in {**layouts, **known}.items()
    }
    return _fits(matrices, options | {matrix: [axes] for matrix, axes in named.items()})


def _fits(matrices: Matrices, options: Mapping[str, Sequence[str]]) -> list[Reading]:
    allowed = [[axes for axes in own if matrices[m].allows(axes)] for m, own in options.items()]
    readings = (dict(zip(options, choice, strict=True)) for choice in product(*allowed))
    return [reading for reading in readings if lengths_of(matrices, reading)]


def _telling(stored: Stored, axes: str) -> str:
    """The letters that decide the result: those of axes longer than one."""
    return "".join(letter for letter, n in zip(axes, stored.shape, strict=False) if n > 1)


def _distinct(matrices: Matrices, readings: Sequence[Reading]) -> list[Reading]:
    found: dict[tuple[str, ...], Reading] = {}
    for reading in readings:
        found.setdefault(tuple(_telling(matrices[m], axes) for m, axes in reading.items()), reading)
    return list(found.values())
