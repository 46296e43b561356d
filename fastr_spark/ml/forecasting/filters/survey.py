"""One pass over the buckets, for what decides the model's form, and for a sample to learn from."""

from dataclasses import dataclass, replace
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastr_spark.frames.series import counted_gaps
from fastr_spark.ml.forecasting.filters.rows import Bucket, Buckets
from fastr_spark.model.arrays import Array
from fastr_spark.model.timetable import MOST_STEPS, USUAL_GAP

_MOST_GROUPS, _SERIES_A_GROUP, _HASHES = 2000, 2, 1 << 20
_MOST_TIMES = 4 * MOST_STEPS
# Beyond this share of negative labels, a series is no amount with a few refunds.
_FEW_NEGATIVE = 0.1


@dataclass(frozen=True)
class Survey:
    counts: dict[int, int]
    """The series in each bucket."""
    times: Array
    """The latest distinct ones, rising."""
    gaps: Array
    """(2, distinct): those within a series, rising, and how often each occurs."""
    ties: int
    """The rows that repeat a time of their series."""
    conflicts: int
    """Those of them that have another label."""
    is_signed: bool
    are_counts: bool
    groups: dict[int, pa.Table]
    """By the place in the key: the `values` that series share, and their `counts` of rows."""
    sample: pa.Table
    """The rows of some whole series."""

    @property
    def series(self) -> int:
        return sum(self.counts.values())

    @property
    def gap(self) -> float | None:
        """A usual one within a series."""
        lengths, counts = self.gaps
        if not len(lengths):
            return None
        return float(lengths[np.searchsorted(counts.cumsum(), USUAL_GAP * counts.sum(), "right")])

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(
            counts=self.counts | other.counts,
            times=np.union1d(self.times, other.times)[-_MOST_TIMES:],
            gaps=counted_gaps(self.gaps, other.gaps),
            ties=self.ties + other.ties,
            conflicts=self.conflicts + other.conflicts,
            is_signed=self.is_signed or other.is_signed,
            are_counts=self.are_counts and other.are_counts,
            groups=_merged_groups(self.groups, other.groups),
            sample=pa.concat_tables([self.sample, other.sample]),
        )


def survey(buckets: Buckets, *, share: float) -> Survey:
    """The sample has about this `share` of the series."""
    found = buckets.reduce(partial(_of_bucket, share=share), add)
    groups = {
        part: table.sort_by("values")
        for part, table in sorted(found.groups.items())
        if 1 < len(table) <= found.series / _SERIES_A_GROUP
    }
    return replace(found, counts=dict(sorted(found.counts.items())), groups=groups)


def _of_bucket(number: int, bucket: Bucket, *, share: float) -> Survey:
    gaps, label_changes = bucket.changes()
    is_sampled = bucket.hashes % _HASHES < share * _HASHES
    return Survey(
        counts={number: bucket.count},
        times=np.unique(bucket.times)[-_MOST_TIMES:],
        gaps=counted_gaps(np.stack([gaps, np.ones(len(gaps))])[:, gaps > 0]),
        ties=int(np.sum(gaps == 0)),
        conflicts=int(np.sum((gaps == 0) & (label_changes != 0))),
        is_signed=_has_a_signed_series(bucket),
        are_counts=bool(np.all(bucket.labels % 1 == 0)),
        groups=_groups(bucket),
        sample=bucket.rows.filter(pa.array(is_sampled[bucket.of_rows])),
    )


def _has_a_signed_series(bucket: Bucket) -> bool:
    rows = np.bincount(bucket.of_rows)
    negative = np.bincount(bucket.of_rows, bucket.labels < 0)
    is_often_negative = (negative > _FEW_NEGATIVE * rows) & (negative > 1)
    return bool(np.any(is_often_negative | (negative > rows / 2)))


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
