"""A large effects table as Parquet files that the tasks write themselves.

Most of its cells repeat a level's name or a point of the grid. Spark's writer encodes each of them
anew, while Arrow's takes them as positions in a dictionary.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from pyspark.sql import DataFrame

from fastr_spark import switches
from fastr_spark.cluster.homes import is_shared_mount
from fastr_spark.frames import files
from fastr_spark.frames.sessions import setting
from fastr_spark.frames.tasks import Batches, Tables, regrouped, write_in_tasks
from fastr_spark.model.arrays import Array
from fastr_spark.reporting.curves import band
from fastr_spark.reporting.level_rows import IN_RANGE, LEVEL_COLUMNS, LevelRows, as_column
from fastr_spark.storage.locations import Location

_ROWS = "rows"
_NUMBERS_A_FILE, _ROWS_A_FILE = 1 << 22, 1 << 21
_VARYING = ("estimate", "se", "lower", "upper", "values", "curves")
# Spark 3.5 refuses to read earlier ones from a file that does not name its calendar.
_FIRST_SAFE_TIME = np.datetime64("1901-01-01")


def write_directly(
    rest: DataFrame,
    parts: Sequence[LevelRows],
    in_columns: Callable[[DataFrame], DataFrame],
    folder: Location,
) -> bool:
    """Fills a new folder, and returns True. It returns False if Spark's writer is to do that.

    `rest` has the table's other rows, and `in_columns` gives any rows the table's columns.
    """
    spark = rest.sparkSession
    numbers = sum(part.block.levels * part.numbers_a_level for part in parts)
    is_snappy = setting(spark, "spark.sql.parquet.compression.codec", "snappy") == "snappy"
    if numbers <= switches.DIRECT_EFFECT_NUMBERS or not is_snappy:
        return False
    if not is_shared_mount(spark, folder):
        return False
    blanks = [_fetched(in_columns(part.blank_rows())) for part in parts]
    other_times = _fetched(rest.select(_time_columns(blanks[0])).distinct())
    if any(map(_has_early_times, [*blanks, other_times])):
        return False
    jobs: list[tuple[DataFrame, Callable[[int, Batches], Tables]]] = [(rest, _as_they_are)]
    for part, blank in zip(parts, blanks, strict=True):
        levels = _NUMBERS_A_FILE // part.numbers_a_level + 1
        jobs.append((part.named_cells(), partial(_of_levels, part.compute, blank, levels)))
    # A task that fails and runs again leaves files, so only those that it names are taken.
    scratch = folder / "_unfinished"
    for number, (frame, work) in enumerate(jobs):
        write_in_tasks(frame, work, scratch / str(number), _write).move(spark, _ROWS, folder)
    scratch.remove()
    (folder / "_SUCCESS").publish("")
    return True


def _fetched(frame: DataFrame) -> pa.Table:
    tables = list(map(files.from_bytes, files.collected(frame)))
    return pa.concat_tables(tables) if tables else pa.table({})


def _time_columns(rows: pa.Table) -> list[str]:
    return [each.name for each in rows.schema if pa.types.is_temporal(each.type)]


def _has_early_times(rows: pa.Table) -> bool:
    times = (rows[name].drop_null().to_numpy() for name in _time_columns(rows))
    return any((each < _FIRST_SAFE_TIME).any() for each in times)


def _as_they_are(task: int, batches: Batches) -> Tables:
    return ((_ROWS, table) for table in regrouped(batches, _ROWS_A_FILE))


def _of_levels(
    compute: Callable[[pa.RecordBatch], Mapping[str, Array]],
    blank: pa.Table,
    levels_a_file: int,
    task: int,
    batches: Batches,
) -> Iterator[tuple[str, pa.Table]]:
    """`blank` has one level's rows, with all that does not depend on the level."""
    for table in regrouped(batches, levels_a_file):
        (batch,) = table.combine_chunks().to_batches()
        levels, points = np.indices((len(batch), len(blank)), np.int32).reshape(2, -1)
        values = {
            n: each.reshape(len(levels), *each.shape[2:]) for n, each in compute(batch).items()
        }
        if "lower" in blank.column_names:
            values |= band(values["estimate"], values["se"])
        columns = {}
        for name in blank.column_names:
            if name in values:
                cells = as_column(values[name])
                columns[name] = cells.cast(pa.bool_()) if name == IN_RANGE else cells
            elif name in LEVEL_COLUMNS:
                columns[name] = _repeated(batch[name], levels)
            else:
                columns[name] = _repeated(blank[name].combine_chunks(), points)
        yield _ROWS, pa.table(columns)


def _repeated(values: pa.Array, positions: Array) -> pa.Array:
    """As `values.take(positions)`, but with text as a dictionary. Lists are of one length."""
    if values.null_count == len(values):
        return pa.nulls(len(positions), values.type)
    if pa.types.is_list(values.type):
        length = len(values[0])
        within = positions[:, None] * length + np.arange(length, dtype=np.int32)
        ends = np.arange(0, within.size + 1, length, dtype=np.int32)
        return pa.ListArray.from_arrays(ends, _repeated(values.flatten(), within.ravel()))
    return (values.dictionary_encode() if pa.types.is_string(values.type) else values).take(
        positions
    )


def _write(table: pa.Table, stream: pa.NativeFile) -> None:
    """Every column may be null, so that all files agree. Only those that repeat are packed."""
    repeating = [name for name in table.column_names if name not in _VARYING]
    leaves = [f"{n}.list.element" if pa.types.is_list(table[n].type) else n for n in repeating]
    parquet.write_table(
        pa.table(table.columns, table.column_names),
        stream,
        row_group_size=len(table),
        use_dictionary=leaves,
        compression=dict.fromkeys(leaves, "snappy"),
        write_statistics=False,
        store_schema=False,
        write_batch_size=1 << 14,
    )
