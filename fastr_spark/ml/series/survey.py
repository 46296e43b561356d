"""One pass over the buckets, for what decides the model's form, and for a sample to learn from."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastr_spark.ml.series.rows import Bucket, Buckets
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
    is_signed: bool
    are_counts: bool
    groups: dict[int, pa.Table]
    """By the place in the key: the `values` that series share, and their `counts` of rows."""
    sample: pa.Table
    """The rows of some whole series."""


def survey(buckets: Buckets, share: float) -> Survey:
    """The sample has about this `share` of the series."""

    def of_bucket(number: int, bucket: Bucket) -> tuple[Survey, Array]:
        gaps, labels, groups = bucket.gaps(), bucket.labels, {}
        for part in range(len(bucket.ids) if len(bucket.ids) > 1 else 0):
            counted = pc.value_counts(bucket.rows[part])
            if len(counted) <= _MOST_GROUPS:
                groups[part] = pa.table(counted.flatten(), ["values", "counts"])
        negative, rows = (np.bincount(bucket.of_rows, each) for each in (labels < 0, None))
        found = Survey(
            {number: bucket.count},
            np.unique(bucket.times)[-4 * MOST_STEPS :],
            None,
            int(np.sum(gaps == 0)),
            bool(
                np.any((negative > _FEW_NEGATIVE * rows) & (negative > 1) | (negative > rows / 2))
            ),
            bool(np.all(labels % 1 == 0)),
            groups,
            bucket.rows.filter(pa.array(bucket.hashes[bucket.of_rows] % _HASHES < share * _HASHES)),
        )
        gaps = np.sort(gaps[gaps > 0])
        return found, gaps[:: len(gaps) // _MOST_GAPS + 1]

    found, gaps = zip(*buckets.map(of_bucket), strict=True)
    counts, usual = {n: c for each in found for n, c in each.counts.items()}, np.concatenate(gaps)
    groups = {}
    for part in sorted(set.intersection(*(set(each.groups) for each in found))):
        table = pa.concat_tables([each.groups[part] for each in found])
        table = table.group_by("values").aggregate([("counts", "sum")]).sort_by("values")
        if 1 < len(table) <= min(_MOST_GROUPS, sum(counts.values()) / _SERIES_A_GROUP):
            groups[part] = pa.table({"values": table["values"], "counts": table["counts_sum"]})
    return Survey(
        counts,
        np.unique(np.concatenate([each.times for each in found])),
        float(np.sort(usual)[int(USUAL_GAP * len(usual))]) if len(usual) else None,
        sum(each.ties for each in found),
        any(each.is_signed for each in found),
        all(each.are_counts for each in found),
        groups,
        pa.concat_tables([each.sample for each in found]),
    )
