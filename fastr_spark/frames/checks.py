"""Every check of the rows' values, and what binding needs to know."""

from dataclasses import dataclass
from functools import partial, reduce
from operator import add, methodcaller

import numpy as np
import pyarrow as pa

from fastr_spark.errors import DataError
from fastr_spark.formula import limits
from fastr_spark.formula.terms import Key, Variable
from fastr_spark.frames import files
from fastr_spark.frames.columns import arrow_type
from fastr_spark.frames.rows import Rows
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.frames.scan.summary import summarise
from fastr_spark.frames.scan.values import find_points, find_values
from fastr_spark.model.binding import needing_points, needing_values
from fastr_spark.model.columns.cautions import (
    label_cautions,
    lookalike_caution,
    lookalikes,
    weight_cautions,
)
from fastr_spark.model.columns.profile import Moments, Profile
from fastr_spark.model.columns.staging import response_for
from fastr_spark.model.families import CLICKS
from fastr_spark.model.families.response import Response

# The driver numbers a key of up to so many levels, from up to so many counts of its tasks.
_MOST_LEVELS, _MOST_COUNTS = 500_000, 8_000_000
_BYTES_A_LEVEL = 64


@dataclass(frozen=True)
class Findings:
    rows: int
    """Usable ones, the marked validation rows among them."""
    all_usable: bool
    marked: int
    dropped: dict[str, int]
    checksum: str
    mostly_twins: bool
    profile: Profile
    response: Response
    label: Moments
    weight_unit: float | None
    cautions: tuple[str, ...]
    level_counts: dict[Key, pa.Table]
    """Of the keys with few levels."""


def examine(rows: Rows, scan: Scan) -> Findings:
    request = rows.request
    if not scan.rows:
        raise DataError("The data is empty: there are no rows to fit.")
    most = {key: _most_levels(rows, scan, key) for key in request.formula.keys}
    summarise_part = partial(
        summarise, numbers=rows.numbers, categories=rows.categories, most_levels=most
    )
    with np.errstate(all="ignore"):
        summary = reduce(add, scan.map(summarise_part))
    total, usable, training, fractions = summary.counts.tolist()
    for breach in summary.breaches:
        breach.enforce()
    missing = zip(request.required, summary.missing.tolist(), strict=True)
    dropped = {name: count for name, count in missing if count}
    listed = ", ".join(f"{count:,} in {name!r}" for name, count in dropped.items())
    if dropped and request.refuses_missing:
        raise DataError(f"The data has nulls or NaNs ({listed}), and handleInvalid is 'error'.")
    if not training:
        reason = f"has a null or NaN ({listed}), " if dropped else ""
        raise DataError(
            f"No rows are left to fit: each {reason}has weight 0, or is for validation."
        )

    family, roles = request.family, request.roles
    label, exposure, *seen = (each.moments for each in summary.spreads)
    levels = None
    if family.family.has_levels:
        levels = find_values(scan, lambda s: s.outcome.to_summarise(family)[0], label, training)
    response = response_for(family, label, exposure, levels)
    profile = Profile(rows.kinds, training, dict(zip(rows.numbers, seen, strict=True)))
    for pair in needing_points(request.formula):
        profile.points[pair] = find_points(scan, pair)
    for each in needing_values(request.formula, profile):
        number = methodcaller("number", each)
        profile.values[each] = find_values(scan, number, profile.numbers[each], training)
    for each, texts in zip(rows.categories, summary.categories, strict=True):
        collated = not has_arrow_type(rows, each) and rows.kinds[each.column] == "string"
        profile.categories[each] = _collated(rows, each) if collated else tuple(texts)

    cautions, mean_repeats = label_cautions(roles.label, label), float(summary.repeats) / training
    if family.family.name == CLICKS:
        if not label.high:
            raise DataError(f"Every strength in {roles.label!r} is 0, so there are no events.")
        cautions = []
    elif roles.weight:
        cautions += weight_cautions(
            roles.weight, mean_repeats, not fractions, request.weight_type, family.family
        )
    for variable, names in profile.categories.items():
        if alike := lookalikes(names):
            cautions.append(lookalike_caution(str(variable), alike))
    for counts in summary.levels.values():
        counts.merge()
    drawn = max(len(summary.first_hashes), 1)
    # A sample holds both of two twins only by chance, hence the second factor.
    twins = (1 - max(len(np.unique(summary.first_hashes)), 1) / drawn) * (usable / drawn)
    return Findings(
        usable,
        usable == total,
        usable - training,
        dropped,
        "/".join(map(str, (total, *summary.checksum))),
        twins >= 0.7,
        profile,
        response,
        label,
        mean_repeats if roles.weight and request.weight_type == "precision" else None,
        tuple(cautions),
        {key: each.tables[0] for key, each in summary.levels.items() if each.tables},
    )


def has_arrow_type(rows: Rows, variable: Variable) -> bool:
    """Whether Arrow tells its values apart, and sorts them, just as Spark does."""
    if variable.helper or variable.column in rows.source.derived:
        return True
    return arrow_type(rows.source.type_of(variable.column)) is not None


def _most_levels(rows: Rows, scan: Scan, key: Key) -> int:
    """0 leaves the key to Spark, which also knows best how it stores instants."""
    instants = any(not e.helper and rows.kinds[e.column].startswith("timestamp") for e in key)
    if instants or not all(has_arrow_type(rows, each) for each in key):
        return 0
    most = min(_MOST_LEVELS, _MOST_COUNTS // len(scan.parts))
    return most * files.is_small(scan.spark, _BYTES_A_LEVEL * most)


def _collated(rows: Rows, variable: Variable) -> tuple[str, ...]:
    text = rows.source.category(variable)
    found = rows.frame.where(rows.usable & ~rows.marked & text.isNotNull()).select(text).distinct()
    return tuple(row[0] for row in found.limit(limits.BASIS_SIZE + 1).collect())
