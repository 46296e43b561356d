"""Terms as the user wrote them, before any data is seen."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from fastr_spark.formula.syntax import COMPARISONS, quote

MEAN = "mean"
INTERCEPT = "intercept"
STATISTICS = ("mean", "sd", "min", "max")
SMOOTHS = ("s", "te", "ti", "mrf")
CALENDAR_PERIODS = {"hour": 24.0, "weekday": 7.0, "month": 12.0}
ORDERED = "ordered"
"""The `value` of a `factor` expression that has polynomial contrasts."""
SECOND = "second"
"""The function that is 0 for the first of a label's two levels, and 1 for the second."""
SEASON, TREND, HOLIDAY = "season", "trend", "holiday"
RECENT, AGAIN, POPULAR = "recent", "again", "popular"
REMEMBERING = (RECENT, AGAIN, POPULAR)
SEASONS = {
    "day": ("hour", 24.0, 24),
    "week": ("day_of_week", 7.0, 7),
    "month": ("share_of_month", 1.0, 12),
    "quarter": ("month_of_year", 3.0, 13),
    "year": ("month_of_year", 12.0, 24),
}
"""Each period's calendar helper, its length in that helper's units, and the default `k`."""


@dataclass(frozen=True)
class Expression:
    """A `column`, `number` or `text` with its `value`, or a function of other expressions.

    Fitting fills in the `value` of `STATISTICS` and `HOLIDAY`, and the kind of column `fitted`.
    """

    function: str
    arguments: tuple["Expression", ...] = ()
    value: str | float | None = None
    fitted: str | None = None

    @property
    def columns(self) -> list[str]:
        return list(self.column_kinds)

    @property
    def column_kinds(self) -> dict[str, str]:
        """By column. A kind is empty until the expression is fitted."""
        found = {str(self.value): self.fitted or ""} if self.function == "column" else {}
        for each in self.arguments:
            found |= each.column_kinds
        return found

    @property
    def kind(self) -> str:
        is_truth = self.function in (*COMPARISONS, "&", "|", "!")
        return "string" if self.function == "factor" else "boolean" if is_truth else "float"


@dataclass(frozen=True)
class Variable:
    """A column, or a calendar helper applied to it, such as `hour(ts)`.

    A `computed` one, such as `log(x)`, is named by its text, which is a key of `derived`.
    """

    column: str
    helper: str | None = None
    computed: bool = False

    def __str__(self) -> str:
        if self.computed:
            return self.column
        return f"{self.helper}({quote(self.column)})" if self.helper else quote(self.column)


Key: TypeAlias = tuple[Variable, ...]
"""One variable, or several whose observed combinations are the levels."""


def key_text(key: Key) -> str:
    return str(key[0]) if len(key) == 1 else "(" + ", ".join(map(str, key)) + ")"


@dataclass(frozen=True)
class Margin:
    """One variable of a basis, with its spline's options."""

    variable: Variable
    size: int = 1
    spline: str = "ps"
    period: float | None = None
    text: str | None = None
    """Of `poly`, `bs` or `ns`, as R names it."""
    degree: int = 3
    knots: tuple[float, ...] | None = None
    ends: tuple[float, ...] | None = None
    """These three are the options of `bs` and `ns`."""

    def __str__(self) -> str:
        return self.text or str(self.variable)


@dataclass(frozen=True)
class Shape:
    """The basis that a term asks for: `constant`, `column`, `product`, or one of `SMOOTHS`."""

    kind: str = "constant"
    margins: tuple[Margin, ...] = ()
    graph: str | None = None
    times: Variable | None = None
    by: Variable | None = None
    """mgcv's `by=`: a number that multiplies the smooth, or categories that each get one."""

    @property
    def is_isotropic(self) -> bool:
        return self.kind == "s" and len(self.margins) == 2

    @property
    def size(self) -> int:
        """Its functions, as far as the formula alone tells."""
        margins = self.margins[1:] if self.is_isotropic else self.margins
        return math.prod(each.size for each in margins)

    @property
    def has_splines(self) -> bool:
        return self.kind in SMOOTHS and self.graph is None


@dataclass(frozen=True)
class Attribute:
    """A column that describes the levels of a key."""

    key: Key
    variable: Variable


@dataclass(frozen=True)
class Term:
    """`sum_l B_l(x) * sum_d prod_k T_k[level_k, l, d]`: a basis, up to three keys, a rank."""

    parameter: str
    name: str
    shape: Shape = Shape()
    keys: tuple[Key, ...] = ()
    dim: int = 1
    df: float | None = None
    lam: tuple[float, ...] | None = None
    product_penalty: bool = False
    implicit: bool = False
    attributes: tuple[Attribute, ...] = ()
    held: bool = False
    """An intercept that the formula took out. It stays at zero."""
    bar: int = 0
    """The terms of one `(1 + x | g)` share this number."""
    correlated: bool = False
    origin: str | None = None
    level: str | None = None
    """Binding splits the term `origin`, such as `s(x, by=f)`, into one for each category."""
    select: bool | None = None
    """False if a smooth's straight line is left unpenalised, as under mgcv's `select=FALSE`."""
    absorbed: bool = False
    """A fixed effect, `fe(a)`."""
    unlisted: bool = False
    """An intercept that the summary leaves out: fixed effects take its place, or it stands for a
    parameter that has no formula."""
    zero_sum: bool = False
    """Level curves that sum to zero over the levels, `bs="sz"`."""

    @property
    def label(self) -> str:
        """The name, made unique across the predictors of one model."""
        return self.name if self.parameter == MEAN else f"{self.parameter}:{self.name}"

    @property
    def factorized(self) -> bool:
        return len(self.keys) > 1

    @property
    def estimated(self) -> bool:
        return self.df is None and self.lam is None

    @property
    def smooth(self) -> bool:
        return self.shape.kind in SMOOTHS

    @property
    def penalised(self) -> bool:
        return self.smooth or bool(self.keys)

    @property
    def numbers(self) -> set[Variable]:
        """The variables that it is a function of, without its keys and multipliers."""
        return {margin.variable for margin in self.shape.margins}

    def is_common_to(self, curves: "Term") -> bool:
        """Whether it is a global smooth of the very variables that those level curves have."""
        is_plain = self.shape.kind in ("s", "te") and not (self.shape.by or self.shape.times)
        is_alike = (self.parameter, self.numbers) == (curves.parameter, curves.numbers)
        return is_plain and is_alike and not self.keys


@dataclass(frozen=True)
class Serial:
    """`ar1(time, by=key)`. It describes the errors, and has no weights."""

    time: Variable
    key: Key = ()

    def __str__(self) -> str:
        return f"ar1({self.time}" + (f", by={key_text(self.key)})" if self.key else ")")


@dataclass(frozen=True)
class Remembering:
    """One of `REMEMBERING`, such as `recent(t, by=(user, item))`. Clicks alone have these terms."""

    kind: str
    time: Variable | None
    by: tuple[Variable, ...]

    def __str__(self) -> str:
        time = f"{self.time}, " if self.time else ""
        return f"{self.kind}({time}by={key_text(self.by)})"


@dataclass(frozen=True)
class Formula:
    label: str | None
    terms: tuple[Term, ...]
    trials: str | None = None
    offset: str | None = None
    derived: dict[str, Expression] = field(default_factory=dict)
    serial: Serial | None = None
    remembering: tuple[Remembering, ...] = ()

    @property
    def keys(self) -> list[Key]:
        return list(dict.fromkeys(key for term in self.terms for key in term.keys))

    @property
    def variables(self) -> list[Variable]:
        """Everything a row must have. Attributes may be null, so they are left out."""
        found: list[Variable | None] = []
        for term in self.terms:
            found += [margin.variable for margin in term.shape.margins]
            found += [
                term.shape.times,
                term.shape.by,
                *(variable for key in term.keys for variable in key),
            ]
        found += [self.serial.time, *self.serial.key] if self.serial else []
        found += [each.time for each in self.remembering]
        return [variable for variable in dict.fromkeys(found) if variable is not None]

    @property
    def attributes(self) -> list[Attribute]:
        return list(dict.fromkeys(each for term in self.terms for each in term.attributes))


def columns_of(names: Iterable[str | None], derived: Mapping[str, Expression]) -> list[str]:
    """The data's own columns behind these names."""
    found = (derived[n].columns if n in derived else [n] for n in filter(None, names))
    return list(dict.fromkeys(name for each in found for name in each))
