"""A copy of the rows in which each series lies in one file, in order of time."""

from collections.abc import Mapping
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from fastr_spark.formula.terms import Expression, Serial
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.frames.snapshot import Snapshot
from fastr_spark.storage.cells import write_plainly
from fastr_spark.storage.locations import Location

_ROWS_A_FILE = 1 << 22


def in_series(
    scan: Scan, along: Serial, derived: Mapping[str, Expression], folder: Location
) -> Scan:
    snapshot = scan.snapshot
    if scan.is_here:
        (source,) = scan.parts[0].sources(derived, scan.rows)
        columns = [*source.ids(along.key), pa.array(source.number(along.time))]
        keys = pa.table(columns, list(map(str, range(len(columns)))))
        order = pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names])
        table = pa.table(
            [source.plain(name).values for name in snapshot.kinds], schema=snapshot.schema
        )
        with (folder / "rows.parquet").create() as stream:
            write_plainly(table.take(order), stream)
        ordered = replace(snapshot, folder=folder)
    else:
        rows = SparkColumns(snapshot.frame, scan.time_zone, derived)
        ids, count = [*map(rows.key, along.key)], max(scan.slots, scan.rows // _ROWS_A_FILE)
        dealt = rows.frame.repartition(count, *ids) if ids else rows.frame.repartition(1)
        in_order = dealt.sortWithinPartitions(*ids, rows.number(along.time))
        if not folder.is_local:  # Reading a copy, Spark would cut its files wherever it likes.
            plain = map(SparkColumns(in_order, "UTC", {}).plain, snapshot.kinds)
            arranged = in_order.select(*plain).toDF(*snapshot.schema.names)
            return Scan(replace(snapshot, arranged=arranged), scan.time_zone, count)
        ordered = Snapshot.take(in_order, snapshot.kinds, folder)
    return Scan(ordered, scan.time_zone, scan.slots, by_files=True)
