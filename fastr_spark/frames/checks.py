"""One pass over the rows: every check of their values, and what binding needs to know."""

from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import DataError
from fastr_spark.formula import limits
from fastr_spark.frames.columns import SparkSource
from fastr_spark.frames.request import Request
from fastr_spark.frames.rules import defined_rule, finite_rule, outcome_rules
from fastr_spark.model.arrays import Array
from fastr_spark.model.binding import needing_points, needing_values, variables_by_use
from fastr_spark.model.columns.cautions import (
    label_cautions,
    lookalike_caution,
    lookalikes,
    weight_cautions,
)
from fastr_spark.model.columns.profile import Moments, Profile, Values
from fastr_spark.model.columns.staging import Outcome, response_for
from fastr_spark.model.families import CLICKS
from fastr_spark.model.families.response import Response

_MOST_VALUES, _MOST_POINTS = 50_000, 5_000


class Rows:
    """The user's rows, and expressions over them."""

    def __init__(self, source: SparkSource, request: Request) -> None:
        self.source, self.request = source, request
        roles = request.roles
        self.kinds = {name: source.kind(name) for name in request.columns}
        for name, kind in self.kinds.items():
            if kind == "null":
                raise DataError(f"Column {name!r} holds nothing but nulls.")
        self.kinds |= {name: source.kind(name) for name in request.formula.derived}
        self.outcome = Outcome(source, roles)
        numbers, categories = variables_by_use(request.formula, self.kinds)
        numbers += [request.along.time] if request.along else []
        self.numbers = {each: F.nanvl(source.number(each), F.lit(None)) for each in numbers}
        self.categories = {each: source.category(each) for each in categories}
        self.keys = {key: [source.key(each) for each in key] for key in request.formula.keys}
        self.missing = {name: source.is_missing(name) for name in request.required}
        self.complete = ~reduce(or_, self.missing.values())
        self.usable = self.complete & (self.outcome.weight > 0)
        self.marked = F.lit(False)
        if roles.validation:
            self.marked = source.amount(roles.validation, "validation indicator") != 0
        self.training = self.usable & ~self.marked
        content = [source.raw(name) for name in request.columns if name != roles.weight]
        self.hash = F.xxhash64(*content)
        """Equal for rows that differ only in weight."""

    @property
    def frame(self) -> DataFrame:
        return self.source.frame


@dataclass(frozen=True)
class Findings:
    rows: int
    """Usable ones, the marked validation rows among them."""
    all_usable: bool
    marked: int
    dropped: dict[str, int]
    checksum: str
    profile: Profile
    response: Response
    label: Moments
    weight_unit: float | None
    cautions: tuple[str, ...]


def examine(rows: Rows) -> Findings:
    request, outcome, frame = rows.request, rows.outcome, rows.frame
    floats = [name for name, kind in rows.kinds.items() if kind == "float"]
    rules = [
        defined_rule(name, rows.source, rows.usable)
        for name, each in request.formula.derived.items()
        if each.columns
    ]
    rules += [finite_rule(name, rows.source.raw(name)) for name in floats] + outcome_rules(
        outcome, request.family.family
    )
    label, exposure = outcome.to_summarise(request.family)
    values = [F.when(rows.training, each) for each in (label, exposure, *rows.numbers.values())]
    weighted_hash = F.xxhash64(rows.hash, outcome.weight)
    repeats = F.when(rows.training, outcome.repeats)
    counts, missing, broken, sums, weights, *moments = frame.agg(
        F.struct(
            F.count(F.lit(1)), *(F.count(F.when(each, 1)) for each in (rows.usable, rows.training))
        ),
        F.struct(*(F.count(F.when(each, 1)) for each in rows.missing.values())),
        F.struct(*(rule.aggregates() for rule in rules)),
        F.struct(F.bit_xor(weighted_hash), F.sum(F.pmod(weighted_hash, F.lit(1 << 24)))),
        F.struct(F.avg(repeats), F.bool_and(repeats == F.rint(repeats))),
        *(F.struct(F.min(each), F.max(each), F.avg(each), F.stddev_pop(each)) for each in values),
    ).collect()[0]

    total, usable, training = counts
    for rule, found in zip(rules, broken, strict=True):
        rule.enforce(*found)
    dropped = {name: count for name, count in zip(rows.missing, missing, strict=True) if count}
    listed = ", ".join(f"{count:,} in {name!r}" for name, count in dropped.items())
    if dropped and request.refuses_missing:
        raise DataError(f"The data has nulls or NaNs ({listed}), and handleInvalid is 'error'.")
    if not total:
        raise DataError("The data is empty: there are no rows to fit.")
    if not training:
        reason = f"has a null or NaN ({listed}), " if dropped else ""
        raise DataError(
            f"No rows are left to fit: each {reason}has weight 0, or is for validation."
        )

    seen = [Moments(*(float(number or 0) for number in each)) for each in moments]
    if request.roles.weight or request.roles.trials:
        seen = _weighted(frame, values, outcome.weight, seen)
    levels = _values(rows, label, seen[0], training) if request.family.family.has_levels else None
    response = response_for(request.family, seen[0], seen[1], levels)
    profile = Profile(rows.kinds, training, dict(zip(rows.numbers, seen[2:], strict=True)))
    for pair in needing_points(request.formula):
        profile.points[pair] = _points(rows, [rows.numbers[each] for each in pair])
    for variable in needing_values(request.formula, profile):
        profile.values[variable] = _values(
            rows, rows.numbers[variable], profile.numbers[variable], training
        )
    for variable, text in rows.categories.items():
        found = frame.where(rows.training & text.isNotNull()).select(text).distinct()
        profile.categories[variable] = tuple(
            row[0] for row in found.limit(limits.BASIS_SIZE + 1).collect()
        )
    roles, cautions = request.roles, label_cautions(request.roles.label, seen[0])
    if request.family.family.name == CLICKS:
        if not seen[0].high:
            raise DataError(f"Every strength in {roles.label!r} is 0, so there are no events.")
        cautions = []
    elif roles.weight:
        cautions += weight_cautions(
            roles.weight, weights[0], weights[1], request.weight_type, request.family.family
        )
    for variable, texts in profile.categories.items():
        if alike := lookalikes(texts):
            cautions.append(lookalike_caution(str(variable), alike))
    return Findings(
        usable,
        usable == total,
        usable - training,
        dropped,
        f"{total}/{sums[0]}/{sums[1]}",
        profile,
        response,
        seen[0],
        weights[0] if roles.weight and request.weight_type == "precision" else None,
        tuple(cautions),
    )


def _values(rows: Rows, number: Column, moments: Moments, count: int) -> Values:
    kept = rows.frame.where(rows.training)
    if (
        count > _MOST_VALUES
        and kept.agg(F.approx_count_distinct(number)).collect()[0][0] > _MOST_VALUES
    ):
        kept = kept.where(F.pmod(rows.hash, F.lit(-(-count // _MOST_VALUES))) == 0)
    # Two lists in one row reach Python far sooner than as many rows.
    totals = kept.groupBy(number.alias("point")).agg(
        F.sum(rows.outcome.weight).alias("weight"), F.count(F.lit(1)).alias("rows")
    )
    points, *sums = totals.agg(*map(F.collect_list, totals.columns)).collect()[0]
    distinct, places = np.unique([*points, moments.low, moments.high], return_inverse=True)
    return Values(distinct, *(np.bincount(places, [*each, 0.0, 0.0]) for each in sums))


def _points(rows: Rows, numbers: list[Column]) -> Array:
    """(points, 2): the distinct pairs, or a random part of them."""
    pairs = rows.frame.where(rows.training).select(numbers[0].alias("a"), numbers[1].alias("b"))
    return np.array(pairs.distinct().orderBy(F.xxhash64("a", "b")).limit(_MOST_POINTS).collect())


def _weighted(
    frame: DataFrame, values: list[Column], weight: Column, plain: list[Moments]
) -> list[Moments]:
    """Summed around the plain means, which keeps the variance exact for large values."""
    sums = []
    for value, moments in zip(values, plain, strict=True):
        away = value - moments.mean
        powers = (F.when(value.isNotNull(), weight), weight * away, weight * away * away)
        sums.append(F.struct(*map(F.sum, powers)))
    found = []
    for (total, first, second), moments in zip(frame.agg(*sums).collect()[0], plain, strict=True):
        shift, square = (first / total, second / total) if total else (0.0, 0.0)
        sd = max(square - shift**2, 0.0) ** 0.5
        found.append(Moments(moments.low, moments.high, moments.mean + shift, sd))
    return found
