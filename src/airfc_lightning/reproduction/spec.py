"""What a figure config holds."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

Overrides = dict[str, Any]


class Spec(BaseModel):
    """A part of a figure config."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class Variant(Spec):
    """A curve, or a reading of the paper's setting: a label and the keys that it sets.

    Attributes:
        set_at: further keys to set at some of the figure's values.
        ours: an addition to the paper's methods, drawn dashed.
        y: a result to show in place of the figure's.
    """

    label: str
    set: Overrides = {}
    set_at: dict[Any, Overrides] = {}
    ours: bool = False
    y: str | None = None

    def at(self, x: Any) -> Overrides:
        """All the keys that it sets at this value."""
        return self.set | self.set_at.get(x, {})


class Check(Spec):
    """One test of the data; ``rules.py`` says what each rule asks.

    Attributes:
        curves: the curves that it is about; for ``above`` and ``gap_closes``, the upper one first.
        over: the range of x that counts, ends included.
        by: the least gap for ``above``, or the most change for ``flat``, in the units of y.
    """

    rule: Literal["rises", "falls", "flat", "turns", "peaks", "above", "gap_closes", "equals"]
    curves: list[str] = Field(min_length=1)
    y: str | None = None
    over: tuple[float, float] | None = None
    by: float = 0.0
    x: float | None = None
    value: float | None = None


class Claim(Spec):
    """A statement of the paper, which holds if all its checks do.

    Attributes:
        fitted_in: readings in which this number was used to fix a setting, and so proves nothing.
    """

    claim: str
    checks: list[Check] = Field(min_length=1)
    fitted_in: list[str] = []


class KnownWeight(Spec):
    """A matrix to solve for.

    Attributes:
        dft: the points along each axis of a discrete Fourier transform.
    """

    dft: list[Annotated[int, Field(ge=1, le=64)]] = Field(min_length=1, max_length=2)


class Published(Spec):
    """Others' values of the result ``y``, by x. They are drawn, and enter no verdict."""

    label: str
    y: str
    points: dict[Any, float]


class FigureSpec(Spec):
    """A result against a setting, for several curves, with a panel for each result and reading.

    Attributes:
        x: the config key that is swept over ``values``.
        x_is_key: false makes ``x`` a mere name, whose values act only through ``set_at``.
        set_at: further keys to set at some of the ``values``.
        weight: makes each point a solve for this matrix, in place of a run.
        curves: names from ``conf/reproduce.yaml``, or from ``own_curves``.
        readings: names from ``conf/reproduce.yaml``; verdicts are those of the first.
    """

    title: str
    set: Overrides = {}
    x: str
    x_is_key: bool = True
    x_label: str | None = None
    values: list[Any] = Field(min_length=1)
    y: list[str] = Field(["test/accuracy"], min_length=1)
    curves: list[str] = Field(min_length=1)
    own_curves: dict[str, Variant] = {}
    readings: list[str] = Field(["stated"], min_length=1)
    claims: list[Claim] = []
    set_at: dict[Any, Overrides] = {}
    weight: KnownWeight | None = None
    published: list[Published] = []


class FigureSet(Spec):
    """Several figures as the panels of one picture."""

    title: str
    panels: list[FigureSpec] = Field(min_length=1)
