"""What a medium can do, and the one comparison with what a solver or a mode needs."""

from enum import Flag, auto

from airfc_lightning.errors import InputError


class Capability(Flag):
    """Something that a medium, its response or its surface offers."""

    KNOWN = auto()
    LINEAR = auto()
    LINEAR_ENDS = auto()
    RECIPROCAL = auto()
    TUNABLE = auto()
    PASSIVE = auto()
    ELEMENTWISE = auto()
    LINEAR_IN_V = auto()
    PRODUCT_OF_HOPS = auto()
    ONE_REFLECTION = auto()
    QUARTER_TURNS = auto()
    STEADY = auto()

    NOTHING = 0
    OF_SURFACES = PASSIVE | ELEMENTWISE
    # H and the noise then say all that there is to say of a link.
    FOLDABLE = LINEAR | LINEAR_ENDS | STEADY


_IN_WORDS = {
    Capability.KNOWN: "a known matrix H",
    Capability.LINEAR: "a medium that is linear in the signal",
    Capability.LINEAR_ENDS: "transmit and receive chains that are linear",
    Capability.RECIPROCAL: "a way back over Hᵀ",
    Capability.TUNABLE: "phases that can be set",
    Capability.PASSIVE: "a surface that does not amplify",
    Capability.ELEMENTWISE: "elements that reflect one by one",
    Capability.LINEAR_IN_V: "an H that is linear in v",
    Capability.PRODUCT_OF_HOPS: "an H that is the plain product of its hops",
    Capability.ONE_REFLECTION: "a single reflection, not a cascade",
    Capability.QUARTER_TURNS: "elements that turn by 90° at the same amplitude",
    Capability.STEADY: "transmitters that keep their phase and never fall silent",
}


def require_capabilities(
    user: str, needs: Capability, part: str, offered: Capability, way_out: str
) -> None:
    """Refuse unless ``part`` offers all that ``user`` needs."""
    if lacking := " and ".join(_IN_WORDS[own] for own in needs & ~offered):
        raise InputError(f"{user} needs {lacking}, which {part} does not offer. {way_out}")
