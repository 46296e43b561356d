"""From the user's columns to the numbers that training and scoring read.

The rules are written once, in arithmetic that suits both Spark's columns and NumPy's arrays. An
engine supplies the few steps that differ, as a `Source`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from typing import Any, TypeAlias

import numpy as np

from fastr_spark.errors import DataError, suggestion
from fastr_spark.formula.terms import Variable, columns_of
from fastr_spark.model.arrays import LABEL, OFFSET, WEIGHT, Array
from fastr_spark.model.columns.inputs import NUMBER_KINDS, Input
from fastr_spark.model.columns.profile import Moments, Values
from fastr_spark.model.families import CLICKS, FamilyChoice
from fastr_spark.model.families.response import Response, ordinal_response, standardise
from fastr_spark.model.layout import ModelSpec

Vector: TypeAlias = Any
"""A double for each row: a Spark column, or a NumPy array with NaN for null."""
ARRAY_STEPS: dict[str, Callable[..., Array]] = {
    "exp": np.exp,
    "fraction": lambda x: x % 1,
    "ratio": lambda above, below: above / np.where(below != 0, below, np.nan),
    "filled": lambda x: np.where(np.isnan(x), 0, x),
    "defined": lambda x: x,
}
"""NumPy's form of the functions that this module calls."""


@dataclass(frozen=True)
class Roles:
    """The columns that are not part of a term."""

    label: str
    weight: str | None = None
    offset: str | None = None
    trials: str | None = None
    validation: str | None = None

    @property
    def amounts(self) -> dict[str, str]:
        """Those that are set, by what a message calls them."""
        roles = ("label", "weight", "offset", "trials", "validation indicator")
        return {role: name for role, name in zip(roles, astuple(self), strict=True) if name}


def has_column(name: str, columns: Sequence[str]) -> bool:
    return name.lower() in map(str.lower, columns)


def resolve(name: str, columns: Sequence[str]) -> str:
    """A column's spelling in the data. As in Spark, letter case does not count."""
    matches = [each for each in columns if each.lower() == name.lower()]
    if not matches:
        raise DataError(f"The data has no column {name!r}. {suggestion(name, columns)}")
    if len(matches) > 1:
        raise DataError(
            f"The column name {name!r} is ambiguous: the data has {matches}. Rename one."
        )
    return matches[0]


class Source(ABC):
    """A name is a column's, or that of one of the formula's `derived` expressions."""

    @abstractmethod
    def kind(self, name: str) -> str: ...

    @abstractmethod
    def category(self, variable: Variable, fitted: str | None = None) -> Vector:
        """As text."""

    @abstractmethod
    def statistic(self, name: str, values: Vector) -> float:
        """The `mean`, `sd`, `min` or `max` of those that are not null."""

    @abstractmethod
    def amount(self, name: str, role: str) -> Vector:
        """A label, weight or offset."""

    @abstractmethod
    def number(self, variable: Variable, fitted: str | None = None) -> Vector:
        """In the unit of the kind that was `fitted`: days for dates, else seconds."""

    @abstractmethod
    def position(self, each: Input) -> Vector:
        """Of a category among the input's levels, or -1."""

    @abstractmethod
    def constant(self, value: float | str | None) -> Vector: ...

    @abstractmethod
    def call(self, function: str, *arguments: Vector) -> Vector:
        """One of R's functions or comparisons, null where it is undefined. Or `fraction`, `ratio`,
        `filled` (0 for a null), `truth` (1 or 0), `defined` (null for NaN) or `text`."""

    def require(self, name: str, fitted: str, accepted: Sequence[str]) -> None:
        if self.kind(name) not in (*accepted, "null"):
            raise DataError(
                f"Column {name!r} held {fitted} values when the model was fitted, and now holds "
                f"{self.kind(name)} values, which cannot match. Cast it to the same type."
            )

    def require_amount(self, name: str, role: str) -> None:
        if self.kind(name) not in (*NUMBER_KINDS, "boolean", "null"):
            raise DataError(
                f"The {role} column {name!r} must hold numbers or booleans, not {self.kind(name)} "
                "values. Cast it first."
            )

    def operand(self, variable: Variable, fitted: str | None) -> Vector:
        if self.kind(variable.column) in ("string", "binary"):
            raise DataError(f"Arithmetic needs numbers, but column {variable.column!r} holds text.")
        return self.call("defined", self.number(variable, fitted))

    def staged(self, each: Input) -> Vector:
        """Null for a null number, and -1 for an unknown or null category."""
        if each.levels is not None:
            return self.position(each)
        scaled = (self.number(each.variable, each.kind) - each.shift) / each.scale
        return self.call("fraction", scaled) if each.wraps else scaled


class Outcome:
    """With trials, `label` is the share of successes and `weight` counts trials."""

    def __init__(self, source: Source, roles: Roles) -> None:
        def optional(name: str | None, role: str, default: float) -> Vector:
            return source.amount(name, role) if name else source.constant(default)

        self.source, self.roles = source, roles
        self.given = source.amount(roles.label, "label")
        self.repeats = optional(roles.weight, "weight", 1.0)
        self.trials = optional(roles.trials, "trials", 1.0)
        self.offset = optional(roles.offset, "offset", 0.0)
        self.weight = self.repeats * self.trials
        self.label = source.call("ratio", self.given, self.trials) if roles.trials else self.given

    def to_summarise(self, family: FamilyChoice) -> tuple[Vector, Vector]:
        """The label and the exposure, whose moments `response_for` takes."""
        label = self.label - self.offset if family.additive else self.label
        # With a log link, the start must be the rate for one unit of exposure.
        return label, self.source.call("exp", self.offset) if family.link == "log" else self.offset


def response_for(
    family: FamilyChoice, label: Moments, exposure: Moments, levels: Values | None = None
) -> Response:
    """`levels` are the label's own values, for the ordinal family."""
    if levels is not None:
        return ordinal_response(levels.points, levels.weights)
    if family.family.name == CLICKS:
        return standardise(family, 0.0, 1.0, 0.0)
    mean, sd = (label.low, 0.0) if label.low == label.high else (label.mean, label.sd)
    offset = 0.0 if family.additive else exposure.mean
    if family.link == "log":
        offset = math.log(offset) if 0 < offset < math.inf else 0.0
    return standardise(family, mean, sd**2, offset)


def staged_values(spec: ModelSpec, outcome: Outcome) -> dict[str, Vector]:
    """The float columns of the training rows, by name."""
    source, roles = outcome.source, outcome.roles
    values = {each.name: source.call("filled", source.staged(each)) for each in spec.inputs}
    values[LABEL] = outcome.label
    if spec.response.additive:
        values[LABEL] = outcome.label - outcome.offset - spec.response.mean.shift
    elif roles.offset:
        values[OFFSET] = outcome.offset
    if roles.weight or roles.trials:
        values[WEIGHT] = outcome.weight / (spec.weight_unit or 1.0)
    return values


def scoring_inputs(
    spec: ModelSpec, source: Source, columns: Sequence[str], excluded: frozenset[str]
) -> dict[str, Vector]:
    """The rows may lack the columns of excluded terms, and attributes, which only matter for unseen
    levels."""
    needed = {each for e in spec.effects if e.term.label not in excluded for each in e.basis.inputs}
    found = {}
    for each in spec.inputs:
        names = columns_of([each.variable.column], spec.derived)
        if each in needed or all(has_column(name, columns) for name in names):
            found[each.name] = source.staged(each)
        else:
            found[each.name] = source.constant(0.0 if each.levels is None else -1.0)
    return found
