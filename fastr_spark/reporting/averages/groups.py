"""The last step: each group's averages and their errors, from its sums."""

import numpy as np
import pyarrow as pa

from fastr_spark.model.arrays import Array
from fastr_spark.model.averaging import KeyPart, squares
from fastr_spark.model.estimates import ALIASES
from fastr_spark.model.predictor import ALIAS_ROUNDING
from fastr_spark.reporting.averages import question as places
from fastr_spark.reporting.averages.levels import part_width
from fastr_spark.reporting.averages.question import GROUP, OF_GROUP, Question, merged
from fastr_spark.reporting.level_rows import as_column

COLUMNS = ("estimate", "se", "n", "skipped")
SCHEMA = ", ".join([f"`{GROUP}` long", *(f"{name} array<double>" for name in COLUMNS)])
"""The arrays have a number for each line. `n` and `skipped` have one for each contrast."""


def finished(question: Question, batch: pa.RecordBatch) -> pa.RecordBatch:
    """`batch` has all records of some groups, and each part's are sorted by group."""
    own, sums = merged(batch, OF_GROUP, GROUP, (len(question.contrasts), question.group_width))
    groups, counts = own[GROUP].to_numpy(), sums[:, :, places.WEIGHT]
    counts_or_nan = np.where(counts > 0, counts, np.nan)
    gradient = sums[:, :, question.gradient_start :] * _pattern(question)
    estimate = _values(question, sums) / counts_or_nan
    estimate[_needs_an_alias(question, gradient)] = np.nan
    variance = _of_pairs(question, sums) + _variances(question, batch, groups, gradient)
    se = np.sqrt(np.maximum(variance, 0)) / counts_or_nan + 0 * estimate
    columns = map(as_column, (estimate, se, counts, sums[:, :, places.SKIPPED]))
    return pa.record_batch([own[GROUP], *columns], [GROUP, *COLUMNS])


def _values(question: Question, sums: Array) -> Array:
    """(groups, lines). The swept contrast has taken every function as 1."""
    values, unit = sums[:, :, places.VALUE], question.fitted.spec.response.mean.unit
    for effect, (weights, _) in question.swept_places.items():
        values = values + unit * sums[:, 0, weights] @ (question.swept[effect.basis] - 1).T
    return values


def _of_pairs(question: Question, sums: Array) -> Array:
    """(groups, lines): the variance that needs the factors of both a pair's levels to err."""
    variance = sums[:, :, places.VARIANCE]
    for effect, (_, squared) in question.swept_places.items():
        if effect.term.factorized:
            variance = (
                variance + (np.sqrt(sums[:, 0, squared]) @ question.swept[effect.basis].T) ** 2
            )
    return variance


def _pattern(question: Question) -> Array:
    """`Question.pattern`, for the whole gradient."""
    shared = question.pattern(question.fitted.spec.shared)
    pattern = np.ones((len(shared), question.replicated + len(question.cuts)))
    pattern[:, : shared.shape[1]] = shared
    for block in question.blocks:
        start, levels = question.joined(block)
        pattern[:, start : start + levels * block.width] = np.tile(question.pattern(block), levels)
    return pattern


def _needs_an_alias(question: Question, gradient: Array) -> Array:
    """(groups, lines): whether it rests on a coefficient that the fit left out."""
    estimates, width = question.fitted.estimates, question.fitted.spec.shared.width
    aliases, gradient = list(estimates.arrays.get(ALIASES, ())), gradient[:, :, :width]
    if question.contrasts[0].name:  # Those that fixed effects determine have no alias of their own.
        aliases += [np.eye(width)[n] for n in estimates.aliased if not any(a[n] for a in aliases)]
    is_open = np.zeros(gradient.shape[:2], bool)
    for alias in aliases:
        rounding = ALIAS_ROUNDING * np.abs(gradient).max(axis=2) * np.abs(alias).max()
        is_open |= np.abs(gradient @ alias) > rounding
    return is_open


def _variances(question: Question, batch: pa.RecordBatch, groups: Array, gradient: Array) -> Array:
    arrays, width = question.fitted.estimates.arrays, question.fitted.spec.shared.width
    if not question.fitted.estimates.has_errors:
        return np.full(gradient.shape[:2], np.nan)
    gradient, by_cuts = np.split(gradient, [question.replicated], axis=2)
    of_cuts = 0.0
    if "cuts/slopes" in arrays:
        gradient[:, :, :width] += by_cuts @ arrays["cuts/slopes"]
        of_cuts = by_cuts**2 @ arrays["cuts/variances"]
    if not (averaging := question.averaging):
        return of_cuts + squares(gradient, arrays["covariance"])
    parts, of_factors = {}, np.zeros(gradient.shape[:2])
    for number, block in enumerate(question.blocks):
        own, sums = merged(batch, number, GROUP, (question.lines, part_width(question, block)))
        if not len(own):
            continue
        lines = np.zeros((len(groups), *sums.shape[1:]))
        lines[np.searchsorted(groups, own[GROUP].to_numpy())] = sums
        if key := averaging.keys.get(block.name):
            absorbed = key.absorbed(*np.split(lines[:, :, 1:], [block.linear_width], axis=2))
            parts[block.name] = KeyPart(absorbed, lines[:, :, 0])
        else:
            of_factors += lines[:, :, 0]
    return of_cuts + of_factors + averaging.variances(gradient, parts)
