"""The drift that counting shows: in the number of rows, in nulls, and in the size of numbers."""

import math
from collections.abc import Iterator

import numpy as np

from fastr_spark.ml.drift.night import IN_NEW_ROWS, Night
from fastr_spark.ml.drift.stretches import Stretches
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.inputs import NUMBER_KINDS, TIME_KINDS
from fastr_spark.model.columns.profile import Moments
from fastr_spark.model.estimates import Drift

_LEAST_ROWS = 0.62
"""Of those before. It lies between a half and the two thirds that cross-validation trains on."""
_LEAST_OF_THE_THINNEST = 0.7
_MORE_NULLS, _MORE_NEW_NULLS = 0.2, 0.5
_OTHER_SIZE, _OTHER_NEW_SIZE, _OTHER_UNIT = 1.4, 1.5, 4.0
_FAR_SDS, _CLEAR_SES, _FEW = 10.0, 4.0, 5


def retyped_columns(night: Night) -> Iterator[Drift]:
    """Those that can no longer match, as when ids that were numbers come as text."""
    for name, kind in night.earlier.spec.column_kinds.items():
        kinds = {kind, night.scan.snapshot.kinds.get(name, kind)} - {"", "null"}
        if len(kinds) > 1 and not any(kinds <= set(each) for each in (NUMBER_KINDS, TIME_KINDS)):
            yield Drift(f"share of {name} in another type", 0.0, 1.0, flagged=True)


def row_counts(night: Night, stretches: Stretches | None) -> Iterator[Drift]:
    before, known, new = night.before, night.known, night.new
    if not night.boundary.is_update:
        now = known.usable + new.usable
        yield Drift("rows", before.usable, now, now < _LEAST_ROWS * before.usable)
    if night.repeats_the_past and known.usable:
        expected = _same_time(night)[:, 1].sum()
        is_thin = known.usable + _CLEAR_SES * known.usable**0.5 < _LEAST_ROWS * expected
        yield Drift("rows of the same time", expected, known.usable, is_thin)
    if stretches and night.boundary.axis and night.boundary.axis.is_certain:
        usual = np.median(stretches.rows)
        # The more nights have differed, the further below the thinnest the next one may lie.
        thinnest = stretches.rows.min()
        least = min(
            _LEAST_ROWS * usual, _LEAST_OF_THE_THINNEST * thinnest * (thinnest / usual) ** 0.5
        )
        yield Drift("new rows", usual, new.usable, new.usable < least and usual >= _FEW)


def null_shares(night: Night) -> Iterator[Drift]:
    before, known, new = night.before, night.known, night.new
    for name in (name for name in known.nulls if name in before.nulls):
        share = before.nulls[name] / before.rows
        if known.rows:
            now = known.nulls[name] / known.rows
            has_risen = now > share + _MORE_NULLS and known.nulls[name] >= _FEW
            yield Drift(f"nulls of {name}", share, now, has_risen)
        if new.rows:
            # Labels that come late are null at the end of every night's rows.
            trailing = before.nulls[name] - known.nulls[name] if known.rows else 0
            is_usual = not night.boundary.is_update and 2 * trailing >= new.nulls[name]
            now = new.nulls[name] / new.rows
            has_risen = now > share + _MORE_NEW_NULLS and new.nulls[name] >= _FEW
            yield Drift(f"nulls of {name}{IN_NEW_ROWS}", share, now, has_risen and not is_usual)


def ranges(night: Night) -> Iterator[Drift]:
    """Of the inputs. Seasons move a mean within its range, and another unit moves it far out."""
    axis, kinds = night.boundary.axis, night.scan.snapshot.kinds
    for name, spread in night.before.numbers.items():
        if kinds.get(name) not in NUMBER_KINDS or (
            axis and axis.is_certain and name == axis.column
        ):
            continue
        before = spread.moments
        if (known := night.known.numbers.get(name)) and not night.boundary.is_update:
            now = known.moments
            yield Drift(f"mean of {name}", before.mean, now.mean, _is_far(now.mean, before))
            # A window that has moved on keeps only an end of the axis.
            is_judged = known.weight >= night.before.usable / 2 and before.sd > 0
            is_rescaled = not before.sd / _OTHER_UNIT <= now.sd <= before.sd * _OTHER_UNIT
            yield Drift(f"sd of {name}", before.sd, now.sd, is_judged and is_rescaled)
        if new := night.new.numbers.get(name):
            is_far = _is_far(new.mean, before)
            yield Drift(f"mean of {name}{IN_NEW_ROWS}", before.mean, new.mean, is_far)


def _is_far(mean: float, before: Moments) -> bool:
    if before.low == before.high:  # A column that never varied says nothing of its unit.
        return False
    reach = max(_FAR_SDS * before.sd, before.high - before.low)
    has_shrunk = before.low > before.sd and mean < before.low / _OTHER_UNIT
    return has_shrunk or not before.low - reach <= mean <= before.high + reach


def label_sizes(night: Night, stretches: Stretches | None, predicted: float) -> Iterator[Drift]:
    """`predicted` is the earlier model's mean size for the new rows, or NaN."""
    before, known, new = night.before.label_size, night.known.label_size, night.new.label_size
    if before and known and not night.boundary.is_update:
        rows, sizes = _same_time(night)[:, 1:].sum(axis=0)
        expected = sizes / rows if rows else before.mean
        variation = known.moments.sd / known.mean if known.mean else before.moments.sd / expected
        chance = math.exp(min(_CLEAR_SES * variation / known.weight**0.5, 10))
        is_off = _is_apart(known.mean, expected, max(_OTHER_SIZE, chance))
        yield Drift("label size", expected, known.mean, is_off)
    if not new:
        return
    margin = _OTHER_NEW_SIZE * (1 + 2 / new.weight**0.5)
    if stretches:
        low, high = stretches.label_sizes.min(), stretches.label_sizes.max()
        margin *= (high / max(low, high / 100)) ** 0.5 if high else np.inf
        # A few more ones would lift a night of rare events.
        luck = 3 / new.weight if night.earlier.spec.response.family.discrete else 0
        is_off = new.mean > high * margin or new.mean + luck < low / margin
        is_foreseen = predicted > 0 and not _is_apart(new.mean, predicted, _OTHER_NEW_SIZE)
        usual = np.median(stretches.label_sizes)
        yield Drift(f"label size{IN_NEW_ROWS}", usual, new.mean, is_off and not is_foreseen)
    elif expected := _size_without_stretches(night, predicted):
        is_off = _is_apart(new.mean, expected, 3 * margin) and new.mean > 0
        yield Drift(f"label size{IN_NEW_ROWS}", expected, new.mean, is_off)


def _size_without_stretches(night: Night, predicted: float) -> float | None:
    if predicted > 0 and night.earlier.spec.response.link == "log":
        return predicted
    return night.before.label_size.mean if night.before.label_size else None


def _is_apart(one: float, other: float, factor: float) -> bool:
    return one > factor * other or other > factor * one


def _same_time(night: Night) -> Array:
    """The earlier model's timeline, from where tonight's rows begin."""
    timeline, times = night.before.timeline, night.known.times
    return timeline[timeline[:, 0] >= times.low] if times else timeline
