"""From the user's columns to the numbers that training and scoring read.

The rules are written once, in arithmetic that suits both Spark's columns and NumPy's arrays. An
engine supplies the few steps that differ, as a `Source`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeAlias

from fastr_spark.formula.terms import Variable
from fastr_spark.model.arrays import LABEL, OFFSET, WEIGHT
from fastr_spark.model.families import FamilyChoice
from fastr_spark.model.families.response import Response, standardise
from fastr_spark.model.inputs import Input
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.profile import Moments

Vector: TypeAlias = Any
"""A double for each row: a Spark column, or a NumPy array with NaN for null."""


@dataclass(frozen=True)
class Roles:
    """The columns that are not part of a term."""

    label: str
    weight: str | None = None
    offset: str | None = None
    trials: str | None = None
    validation: str | None = None


class Source(ABC):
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
    def constant(self, value: float) -> Vector: ...

    @abstractmethod
    def call(self, function: str, *arguments: Vector) -> Vector:
        """`exp`, `fraction`, `filled` (0 for a null) or `ratio` (null where it divides by 0)."""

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


def response_for(family: FamilyChoice, label: Moments, exposure: Moments) -> Response:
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
