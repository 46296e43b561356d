"""Every check of the rows' values, and what binding needs to know."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa

from fastr_spark import switches
from fastr_spark.errors import DataError
from fastr_spark.formula.terms import Key, Variable
from fastr_spark.frames import files
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.census import time_axis
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.frames.scan.repeats import NOTABLE_SHARE, Repeats, find_repeats
from fastr_spark.frames.scan.rows import Rows
from fastr_spark.frames.scan.soundness import listed
from fastr_spark.frames.scan.summary import summarise
from fastr_spark.frames.scan.values import find_points, find_values
from fastr_spark.model.arrays import Array
from fastr_spark.model.binding import needing_points, needing_values, variables_by_use
from fastr_spark.model.census import Census
from fastr_spark.model.columns.cautions import (
    label_cautions,
    lookalike_caution,
    lookalikes,
    weight_cautions,
)
from fastr_spark.model.columns.profile import Moments, Profile
from fastr_spark.model.columns.staging import response_for
from fastr_spark.model.families.response import Response

_BYTES_A_LEVEL = 64


@dataclass(frozen=True)
class Findings:
    rows: int
    """Usable ones, the marked validation rows among them."""
    marked: int
    dropped: dict[str, int]
    checksum: str
    repeats: Repeats
    profile: Profile
    response: Response
    label: Moments
    weight_unit: float | None
    cautions: tuple[str, ...]
    level_counts: dict[Key, pa.Table]
    """Of the keys with few levels."""
    census: Census


def uses_of(request: Request, kinds: Mapping[str, str]) -> tuple[list[Variable], list[Variable]]:
    """The variables used as numbers, and those used as categories."""
    numbers, categories = variables_by_use(request.formula, kinds)
    if request.along and request.along.time not in numbers:
        numbers.append(request.along.time)
    return numbers, categories


def examine(scan: Scan, request: Request, kinds: Mapping[str, str]) -> Findings:
    numbers, categories = uses_of(request, kinds)
    most = min(switches.DRIVER_LEVELS, switches.DRIVER_LEVEL_COUNTS // scan.tasks)
    summarise_part = partial(
        summarise,
        request=request,
        numbers=numbers,
        categories=categories,
        most_levels=most if files.is_small(scan.spark, _BYTES_A_LEVEL * most) else 0,
        axis=time_axis(request, kinds),
    )
    with np.errstate(all="ignore"):
        summary = scan.reduce(summarise_part, add)
    total, training, fractions = summary.counts.tolist()
    usable = summary.soundness.usable
    dropped = summary.soundness.enforce(request)
    if not training:
        reason = f"has a null or NaN ({listed(dropped)}), " if dropped else ""
        raise DataError(
            f"No rows are left to fit: each {reason}is for validation, or has "
            f"{request.family.family.uncounted}."
        )
    repeats = Repeats(1 - summary.distinct_rows / usable)
    label_varies = summary.spreads[0].low < summary.spreads[0].high
    if repeats.share >= NOTABLE_SHARE and label_varies:
        repeats = replace(repeats, are_copies=find_repeats(scan, request).are_copies)

    family, roles = request.family, request.roles
    label, exposure, *seen = (each.moments for each in summary.spreads)
    levels = None
    if family.family.has_levels:
        levels = find_values(
            scan, request, lambda rows: rows.outcome.to_summarise(family)[0], label, training
        )
    response = response_for(family, label, exposure, levels)
    profile = Profile(
        kinds, training, dict(zip(numbers, seen, strict=True)), time_zone=request.time_zone
    )
    for pair in needing_points(request.formula):
        profile.points[pair] = find_points(scan, request, pair)
    for each in needing_values(request.formula, profile):
        number = partial(_number, each)
        profile.values[each] = find_values(scan, request, number, profile.numbers[each], training)
    for each, names in zip(categories, summary.categories, strict=True):
        profile.category_kinds[each], profile.categories[each] = names.kind, tuple(names.texts)
    mean_repeats = float(summary.repeats) / training
    cautions = []
    if family.family.scales_to_label:
        cautions += label_cautions(roles.label, label) + repeats.cautions
    if family.family.scales_to_label and roles.weight:
        cautions += weight_cautions(
            roles.weight, mean_repeats, not fractions, request.weight_type, family.family
        )
    for variable, names in profile.categories.items():
        if alike := lookalikes(names):
            cautions.append(lookalike_caution(str(variable), alike))
    for counts in summary.levels.values():
        counts.merge()
    return Findings(
        usable,
        usable - training,
        dropped,
        "/".join(map(str, (total, *summary.checksum))),
        repeats,
        profile,
        response,
        label,
        mean_repeats if roles.weight and request.weight_type == "precision" else None,
        tuple(cautions),
        {key: each.tables[0] for key, each in summary.levels.items() if each.tables},
        summary.census,
    )


def _number(variable: Variable, rows: Rows) -> Array:
    return rows.source.number(variable)
