"""One pass over the buckets, for what decides the model's form, and for a sample to learn from."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastr_spark.frames.series import counted_gaps
from fastr_spark.ml.forecasting.filters.rows import Bucket, Buckets
from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import id_columns
from fastr_spark.model.timetable import MOST_STEPS, USUAL_GAP

_MOST_GROUPS, _SERIES_A_GROUP, _HASHES = 2000, 2, 1 << 20
_MOST_TIMES, _MOST_MEANS = 4 * MOST_STEPS, 200_000
# Beyond this share of negative labels, a series is no amount with a few refunds.
_FEW_NEGATIVE = 0.1
# So few of the rows do not decide the form of all series.
_FEW_SIGNED, _FEW_FRACTIONS = 0.05, 0.002


@dataclass(frozen=True)
class Survey:
    counts: dict[int, int]
    """The series in each bucket."""
    by_time: Array
    """(4, times): the latest distinct times in order, their rows, and the sums of their labels and
    of their series's sizes."""
    gaps: Array
    """(2, distinct): those within a series, rising, and how often each occurs."""
    tally: Counter[str]
    """Of rows. `ties` repeat a time of their series, and `conflicts` do so with another label.
    `signed` belong to the `signed_series`, which are often negative. `fractions` are no counts."""
    ends: Array
    """(covariates, 3): the least, the least positive and the greatest value."""
    unknown: Array
    """(covariates,): the rows with a category that the model lacks."""
    groups: dict[int, pa.Table]
    """By the place in the key: the `values` that series share, and their `counts` of rows."""
    means: pa.Table
    """The ids of many series, with their `mean` label and their `size`."""
    sample: pa.Table
    """The rows of some whole series."""

    @property
    def series(self) -> int:
        return sum(self.counts.values())

    @property
    def times(self) -> Array:
        return np.asarray(self.by_time[0])

    @property
    def rows_at_times(self) -> Array:
        return np.asarray(self.by_time[1])

    @property
    def sums_at_times(self) -> Array:
        """(2, times): of the labels, and of their series's sizes."""
        return self.by_time[2:]

    def only_at(self, times: Array) -> "Survey":
        return replace(self, by_time=self.by_time[:, np.isin(self.times, times)])

    @property
    def is_signed(self) -> bool:
        return self.tally["signed"] >= _FEW_SIGNED * self.tally["rows"]

    @property
    def are_counts(self) -> bool:
        return self.tally["fractions"] <= _FEW_FRACTIONS * self.tally["rows"]

    @property
    def gap(self) -> float | None:
        """A usual one within a series."""
        lengths, counts = self.gaps
        if not len(lengths):
            return None
        return float(lengths[np.searchsorted(counts.cumsum(), USUAL_GAP * counts.sum(), "right")])

    def __add__(self, other: "Survey") -> "Survey":
        least, greatest = np.fmin(self.ends, other.ends), np.fmax(self.ends, other.ends)
        return Survey(
            counts=self.counts | other.counts,
            by_time=summed_by_time(np.hstack([self.by_time, other.by_time])),
            gaps=counted_gaps(self.gaps, other.gaps),
            tally=self.tally + other.tally,
            ends=np.hstack([least[:, :2], greatest[:, 2:]]),
            unknown=self.unknown + other.unknown,
            groups=_merged_groups(self.groups, other.groups),
            means=pa.concat_tables([self.means, other.means]),
            sample=pa.concat_tables([self.sample, other.sample]),
        )


def survey(buckets: Buckets, *, share: float) -> Survey:
    """The sample has about this `share` of the series."""
    found = buckets.reduce(
        partial(_of_bucket, share=share, means=_MOST_MEANS // buckets.count + 1), add
    )
    groups = {
        part: table.sort_by("values")
        for part, table in sorted(found.groups.items())
        if 1 < len(table) <= found.series / _SERIES_A_GROUP
    }
    return replace(found, counts=dict(sorted(found.counts.items())), groups=groups)


def summed_by_time(lines: Array) -> Array:
    """The first of the `lines` has times, and the others are summed over equal ones."""
    times, places = np.unique(lines[0], return_inverse=True)
    return np.stack([times, *(np.bincount(places, each, len(times)) for each in lines[1:])])[
        :, -_MOST_TIMES:
    ]


def _of_bucket(number: int, bucket: Bucket, *, share: float, means: int) -> Survey:
    gaps, label_changes = bucket.changes()
    is_sampled, is_signed = bucket.hashes % _HASHES < share * _HASHES, _are_signed(bucket)
    sizes, covariates = bucket.sizes(), bucket.covariates
    of_rows = sizes[bucket.of_rows]
    amounts = np.maximum(bucket.labels, 0) * (of_rows > 0)
    columns = dict(zip(id_columns(len(bucket.ids)), bucket.ids, strict=True))
    columns |= {"mean": bucket.means(bucket.labels), "size": sizes}
    return Survey(
        counts={number: bucket.count},
        by_time=summed_by_time(np.stack([bucket.times, np.ones(len(amounts)), amounts, of_rows])),
        gaps=counted_gaps(np.stack([gaps, np.ones(len(gaps))])[:, gaps > 0]),
        tally=Counter(
            rows=len(amounts),
            ties=int(np.sum(gaps == 0)),
            conflicts=int(np.sum((gaps == 0) & (label_changes != 0))),
            signed=int(is_signed[bucket.of_rows].sum()),
            signed_series=int(is_signed.sum()),
            fractions=int(np.count_nonzero(bucket.labels % 1)),
        ),
        ends=np.reshape([_ends(each) for each in covariates], (-1, 3)),
        unknown=np.array([np.isnan(each).sum() for each in covariates]),
        groups=_groups(bucket),
        means=pa.table(columns).take(np.arange(min(means, bucket.count))),
        sample=bucket.rows.filter(pa.array(is_sampled[bucket.of_rows])),
    )


def _ends(values: Array) -> list[float]:
    least = [each.min(initial=np.inf) for each in (values, values[values > 0])]
    return [*least, values.max(initial=-np.inf)]


def _are_signed(bucket: Bucket) -> Array:
    """(series,)."""
    rows = np.bincount(bucket.of_rows, minlength=bucket.count)
    negative = np.bincount(bucket.of_rows, bucket.labels < 0, bucket.count)
    is_often_negative = (negative > _FEW_NEGATIVE * rows) & (negative > 1)
    return np.asarray(is_often_negative | (negative > rows / 2))


def _groups(bucket: Bucket) -> dict[int, pa.Table]:
    """A part of the key is a group only beside other parts, and if it has few values."""
    if len(bucket.ids) < 2:
        return {}
    counted = {part: pc.value_counts(bucket.rows[part]) for part in range(len(bucket.ids))}
    return {
        part: pa.table(each.flatten(), ["values", "counts"])
        for part, each in counted.items()
        if len(each) <= _MOST_GROUPS
    }


def _merged_groups(one: dict[int, pa.Table], other: dict[int, pa.Table]) -> dict[int, pa.Table]:
    groups = {}
    for part in one.keys() & other.keys():
        table = pa.concat_tables([one[part], other[part]])
        table = table.group_by("values").aggregate([("counts", "sum")])
        if len(table) <= _MOST_GROUPS:
            groups[part] = pa.table({"values": table["values"], "counts": table["counts_sum"]})
    return groups
