"""One pass over the buckets, for what decides the model's form, and for a sample to learn from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastr_spark.ml.forecasting.filters.rows import Bucket, Buckets
from fastr_spark.model.arrays import Array
from fastr_spark.model.timetable import MOST_STEPS, USUAL_GAP

_MOST_GROUPS, _SERIES_A_GROUP, _MOST_GAPS, _HASHES = 2000, 2, 20_000, 1 << 20
# Beyond this share of negative labels, a series is no amount with a few refunds.
_FEW_NEGATIVE = 0.1


@dataclass(frozen=True)
class Survey:
    counts: dict[int, int]
    """The series in each bucket."""
    times: Array
    gap: float | None
    """A usual one within a series."""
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


def survey(buckets: Buckets, *, share: float) -> Survey:
    """The sample has about this `share` of the series."""
    results = buckets.map(partial(_of_bucket, share=share))
    parts = [part for part, _ in results]
    gaps = np.sort(np.concatenate([gaps for _, gaps in results]))
    counts = {number: count for part in parts for number, count in part.counts.items()}
    return Survey(
        counts=counts,
        times=np.unique(np.concatenate([part.times for part in parts])),
        gap=float(gaps[int(USUAL_GAP * len(gaps))]) if len(gaps) else None,
        ties=sum(part.ties for part in parts),
        conflicts=sum(part.conflicts for part in parts),
        is_signed=any(part.is_signed for part in parts),
        are_counts=all(part.are_counts for part in parts),
        groups=_merged_groups(parts, series=sum(counts.values())),
        sample=pa.concat_tables([part.sample for part in parts]),
    )


def _of_bucket(number: int, bucket: Bucket, *, share: float) -> tuple[Survey, Array]:
    """With an even sample of the gaps within its series."""
    gaps, label_changes = bucket.changes()
    is_sampled = bucket.hashes % _HASHES < share * _HASHES
    own = Survey(
        counts={number: bucket.count},
        times=np.unique(bucket.times)[-4 * MOST_STEPS :],
        gap=None,
        ties=int(np.sum(gaps == 0)),
        conflicts=int(np.sum((gaps == 0) & (label_changes != 0))),
        is_signed=_has_a_signed_series(bucket),
        are_counts=bool(np.all(bucket.labels % 1 == 0)),
        groups=_groups(bucket),
        sample=bucket.rows.filter(pa.array(is_sampled[bucket.of_rows])),
    )
    gaps = np.sort(gaps[gaps > 0])
    return own, gaps[:: len(gaps) // _MOST_GAPS + 1]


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


def _merged_groups(surveys: Sequence[Survey], *, series: int) -> dict[int, pa.Table]:
    groups = {}
    for part in sorted(set.intersection(*(set(each.groups) for each in surveys))):
        table = pa.concat_tables([each.groups[part] for each in surveys])
        table = table.group_by("values").aggregate([("counts", "sum")]).sort_by("values")
        if 1 < len(table) <= min(_MOST_GROUPS, series / _SERIES_A_GROUP):
            groups[part] = pa.table({"values": table["values"], "counts": table["counts_sum"]})
    return groups
