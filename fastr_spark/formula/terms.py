"""Terms as the user wrote them, before any data is seen."""

from dataclasses import dataclass
from typing import TypeAlias

from fastr_spark.formula.syntax import quote

MEAN = "mean"
INTERCEPT = "intercept"
SMOOTHS = ("s", "te", "mrf")
CALENDAR_PERIODS = {"hour": 24.0, "weekday": 7.0, "month": 12.0}


@dataclass(frozen=True)
class Variable:
    """A column, or a calendar helper applied to it, such as `hour(ts)`."""

    column: str
    helper: str | None = None

    def __str__(self) -> str:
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


@dataclass(frozen=True)
class Shape:
    """The basis that a term asks for: `constant`, `column`, or one of `SMOOTHS`."""

    kind: str = "constant"
    margins: tuple[Margin, ...] = ()
    graph: str | None = None
    times: Variable | None = None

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


@dataclass(frozen=True)
class Formula:
    label: str | None
    terms: tuple[Term, ...]

    @property
    def keys(self) -> list[Key]:
        return list(dict.fromkeys(key for term in self.terms for key in term.keys))

    @property
    def variables(self) -> list[Variable]:
        """Everything a row must have. Attributes may be null, so they are left out."""
        found: list[Variable | None] = []
        for term in self.terms:
            found += [margin.variable for margin in term.shape.margins]
            found += [term.shape.times, *(variable for key in term.keys for variable in key)]
        return [variable for variable in dict.fromkeys(found) if variable is not None]

    @property
    def attributes(self) -> list[Attribute]:
        return list(dict.fromkeys(each for term in self.terms for each in term.attributes))
