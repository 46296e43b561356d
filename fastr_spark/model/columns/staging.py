"""From a `Source` to the numbers that training and scoring read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from fastr_spark.formula.terms import columns_of
from fastr_spark.model.arrays import LABEL, OFFSET, WEIGHT, Array
from fastr_spark.model.columns.expressions import ratio
from fastr_spark.model.columns.profile import Moments, Values
from fastr_spark.model.columns.source import Source, has_column
from fastr_spark.model.families import FamilyChoice
from fastr_spark.model.families.base import TRIALS
from fastr_spark.model.families.response import Response, ordinal_response, standardise
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.parts import recollection_of

Reader: TypeAlias = Callable[[Source], Any]
"""Takes something from some rows, usually one number for each."""


@dataclass(frozen=True)
class Roles:
    """The columns that are not part of a term."""

    label: str
    weight: str | None = None
    offset: str | None = None
    trials: str | None = None
    validation: str | None = None

    def for_scoring(self, columns: Sequence[str]) -> "Roles":
        """Rows that are scored need not have the weights."""
        lacks_weights = self.weight and not has_column(self.weight, columns)
        return replace(self, weight=None) if lacks_weights else self

    @property
    def amounts(self) -> dict[str, str]:
        """Those that are set, by what a message calls them."""
        roles = ("label", "weight", "offset", "trials", "validation indicator")
        return {role: name for role, name in zip(roles, astuple(self), strict=True) if name}


class Outcome:
    """With trials, `label` is the share of successes and `weight` counts trials."""

    def __init__(self, source: Source, roles: Roles) -> None:
        def optional(name: str | None, role: str, default: float) -> Array:
            return source.amount(name, role) if name else np.full(source.count, default)

        self.source, self.roles = source, roles
        self.given = source.amount(roles.label, "label")
        self.repeats = optional(roles.weight, "weight", 1.0)
        self.trials = optional(roles.trials, "trials", 1.0)
        self.offset = optional(roles.offset, "offset", 0.0)
        self.weight = self.repeats * self.trials
        self.label = ratio(self.given, self.trials) if roles.trials else self.given

    @property
    def tries(self) -> Array:
        """The trials, for which the weights stand if the label is a share."""
        return self.trials if self.roles.trials else self.repeats

    def to_summarise(self, family: FamilyChoice) -> tuple[Array, Array]:
        """The label and the exposure, whose moments `response_for` takes."""
        label = self.label - self.offset if family.additive else self.label
        # With a log link, the start must be the rate for one unit of exposure.
        return label, np.exp(self.offset) if family.link == "log" else self.offset


def response_for(
    family: FamilyChoice, label: Moments, exposure: Moments, levels: Values | None = None
) -> Response:
    """`levels` are the label's own values, for the ordinal family."""
    if levels is not None:
        return ordinal_response(levels.points, levels.weights)
    if not family.family.scales_to_label:
        return standardise(family, 0.0, 1.0, 0.0)
    mean, sd = (label.low, 0.0) if label.low == label.high else (label.mean, label.sd)
    offset = 0.0 if family.additive else exposure.mean
    if family.link == "log":
        offset = math.log(offset) if 0 < offset < math.inf else 0.0
    return standardise(family, mean, sd**2, offset)


def staged_values(spec: ModelSpec, outcome: Outcome) -> dict[str, Array]:
    """The float columns of the training rows, by name."""
    source, roles = outcome.source, outcome.roles
    values = {each.name: source.staged(each) for each in spec.inputs}
    # Only an attribute can be null here, and it counts as an average one.
    values = {name: np.where(np.isnan(each), 0, each) for name, each in values.items()}
    values[LABEL] = outcome.label
    if spec.response.additive:
        values[LABEL] = outcome.label - outcome.offset - spec.response.mean.shift
    elif roles.offset:
        values[OFFSET] = outcome.offset
    if roles.weight or roles.trials:
        values[WEIGHT] = outcome.weight / (spec.weight_unit or 1.0)
    if roles.trials or spec.response.family.needs_trials:
        values[TRIALS] = outcome.tries
    return values


def scoring_inputs(spec: ModelSpec, source: Source, excluded: frozenset[str]) -> dict[str, Array]:
    """The rows may lack the columns of excluded terms, and attributes, which only matter for unseen
    levels."""
    needed = {each for e in spec.effects if e.term.label not in excluded for each in e.basis.inputs}
    needed.update(recollection_of(spec).inputs)
    found = {}
    for each in spec.inputs:
        names = columns_of([each.variable.column], spec.derived)
        if each in needed or all(has_column(name, source.columns) for name in names):
            found[each.name] = source.staged(each)
        else:
            found[each.name] = np.full(source.count, 0.0 if each.levels is None else -1.0)
    return found
