"""From the user's DataFrame to Parquet rows of int32 codes and float32 values."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.formula.terms import Key
from fastr_spark.frames import files
from fastr_spark.frames.checks import Findings, examine, has_arrow_type
from fastr_spark.frames.columns import SparkSource
from fastr_spark.frames.graphs import read_graph
from fastr_spark.frames.levels import LevelIndex, index_counted, index_levels, join_levels
from fastr_spark.frames.lookalikes import find_lookalikes
from fastr_spark.frames.request import Request
from fastr_spark.frames.rows import Rows
from fastr_spark.frames.scan.parts import BATCH_ROWS, Scan
from fastr_spark.frames.scan.writing import LOTS, Split, write_part
from fastr_spark.frames.series import check_serial, find_series, neighbours
from fastr_spark.model.arrays import HELD_OUT
from fastr_spark.model.binding import bind, least_widths
from fastr_spark.model.columns.cautions import column_cautions, lookalike_caution
from fastr_spark.model.columns.staging import staged_values
from fastr_spark.model.estimates import CODE, id_columns
from fastr_spark.model.layout import ModelSpec, check_widths, table_name
from fastr_spark.storage.locations import Location
from fastr_spark.train.settings import Settings

# The frame may be the user's own, with any other columns.
_OWN = "fastr_staging_"
_LOT = _OWN + "lot"
_DTYPES = {"float": "float32", "int": "int32", "boolean": "bool"}


@dataclass(frozen=True)
class Prepared:
    rows: Rows
    scan: Scan
    findings: Findings
    indexes: dict[str, LevelIndex]
    spec: ModelSpec
    cautions: tuple[str, ...]


@dataclass(frozen=True)
class Staged:
    files: tuple[tuple[Location, ...], ...]
    dtypes: dict[str, str]
    settings: Settings


def check_schema(frame: DataFrame, request: Request) -> None:
    """Every mistake that shows without reading a row."""
    check_serial(request)
    check_widths(least_widths(request.formula))
    Rows(SparkSource(frame, request.time_zone, request.formula.derived), request).check()


def prepare(rows: Rows, scan: Scan, folder: Location) -> Prepared:
    """Check and index the used columns."""
    spark, request = scan.spark, rows.request
    graphs = {term.shape.graph for term in request.formula.terms if term.shape.graph is not None}
    neighbours = {name: read_graph(spark, name) for name in graphs}
    findings = examine(rows, scan)

    def index(number: int, key: Key) -> LevelIndex:
        place = folder / "index" / table_name(number)
        if key in findings.level_counts:
            return index_counted(spark, findings.level_counts[key], place)
        return index_levels(_usable(rows, findings), rows.keys[key], place)

    # Side by side, since planning a job leaves the executors idle.
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(index, count(), request.formula.keys)
        indexes = {table_name(number): each for number, each in enumerate(found)}
    levels = {
        key: index.levels for key, index in zip(request.formula.keys, indexes.values(), strict=True)
    }
    profile = replace(findings.profile, levels=levels, graphs=neighbours)
    spec = bind(request.formula, profile, findings.response, request.time_zone)
    spec = replace(spec, weight_unit=findings.weight_unit, series=find_series(rows, profile))
    has_curves = any(each.term.keys and each.term.smooth for each in spec.effects)
    is_measured = spec.response.additive and spec.response.family.has_likelihood
    if is_measured and not request.roles.offset and (has_curves or request.along):
        spec = replace(spec, label_range=(findings.label.low, findings.label.high))
    cautions = *findings.cautions, *column_cautions(spec, profile), *_id_cautions(spec, indexes)
    findings = replace(findings, profile=profile, level_counts={})
    return Prepared(rows, scan, findings, indexes, spec, tuple(dict.fromkeys(cautions)))


def _usable(rows: Rows, findings: Findings) -> DataFrame:
    # Without the filter, Spark reads one key's columns alone to index it.
    return rows.frame if findings.all_usable else rows.frame.where(rows.usable)


def _id_cautions(spec: ModelSpec, indexes: dict[str, LevelIndex]) -> list[str]:
    """Each text column is looked at once, in the smallest index that has it."""
    places = {}
    for name, block in sorted(spec.tables.items(), key=lambda pair: -pair[1].levels):
        for variable, kind, column in zip(
            block.key, block.kinds, id_columns(len(block.key)), strict=True
        ):
            if kind == "string":
                places[str(variable)] = indexes[name], column
    pairs = {name: find_lookalikes(*place) for name, place in places.items()}
    return [lookalike_caution(name, pair) for name, pair in pairs.items() if pair]


def stage(prepared: Prepared, workers: int, warm: bool, folder: Location) -> Staged:
    rows, spec, findings = prepared.rows, prepared.spec, prepared.findings
    settings, (fraction, returns) = rows.request.settings, _split(prepared, warm)
    # A row's lot comes from its content, so that neither order nor partitions matter. Where most
    # rows have twins, that would hold out whole cells with one label.
    split = Split(bool(findings.marked), fraction, findings.mostly_twins)
    file_rows = BATCH_ROWS if workers == 1 else min(BATCH_ROWS, findings.rows // (4 * workers) + 1)
    indexes = {name: index.file for name, index in prepared.indexes.items() if index.file}
    has_types = all(has_arrow_type(rows, each) for each in rows.categories)
    if settings.method.shuffles or spec.serial or len(indexes) < len(spec.tables) or not has_types:
        sizes, dtypes = _stage_in_spark(prepared, split, workers, file_rows, folder)
    else:
        write = partial(
            write_part, spec=spec, indexes=indexes, split=split, file_rows=file_rows, folder=folder
        )
        written = prepared.scan.map(write)
        sizes, dtypes = {n: size for part, _ in written for n, size in part.items()}, written[0][1]
    return Staged(
        _deal(folder, sizes, workers), dtypes, replace(settings, returns_held_out=returns)
    )


def _stage_in_spark(
    prepared: Prepared, split: Split, workers: int, file_rows: int, folder: Location
) -> tuple[dict[str, int], dict[str, str]]:
    """For what needs a join, a window or a shuffle. Returns the files' sizes and columns' types."""
    rows, spec, settings = prepared.rows, prepared.spec, prepared.rows.request.settings
    values = staged_values(spec, rows.outcome)
    if spec.series and spec.serial:
        values |= neighbours(rows, spec.series, values)
    columns = [value.cast("float").alias(name) for name, value in values.items()]
    places = [F.monotonically_increasing_id()] * split.by_position
    lot = F.xxhash64(rows.hash, F.lit(settings.seed), *places)
    frame = _usable(rows, prepared.findings).withColumn(_LOT, lot)
    if split.marked:
        columns.append(rows.marked.alias(HELD_OUT))
    elif split.fraction:
        columns.append((F.pmod(_LOT, F.lit(LOTS)) < split.fraction * LOTS).alias(HELD_OUT))
    for (name, index), ids in zip(prepared.indexes.items(), rows.keys.values(), strict=True):
        frame = join_levels(
            frame, ids, files.joinable(index.frame, index.size), _OWN + name, "inner"
        )
        columns.append(F.col(_OWN + name + CODE).alias(name))
    if settings.method.shuffles:
        parts = workers * -(-prepared.findings.rows // (workers * 8 * BATCH_ROWS))
        frame = frame.repartition(parts, _LOT).sortWithinPartitions(_LOT)
    staged = frame.select(*columns)
    files.write(staged, folder, maxRecordsPerFile=file_rows, compression="none")
    return folder.parquet_files(), {name: _DTYPES[kind] for name, kind in staged.dtypes}


def _split(prepared: Prepared, warm: bool) -> tuple[float, bool]:
    """The share of rows to hold out at random, and whether they join the fit in the end."""
    request, rows = prepared.rows.request, prepared.findings.rows
    if request.roles.validation:
        return 0.0, False
    if request.validation_fraction is not None:
        return request.validation_fraction, False
    return request.settings.method.held_out(rows, prepared.spec.factorized and not warm)


def _deal(
    folder: Location, sizes: dict[str, int], workers: int
) -> tuple[tuple[Location, ...], ...]:
    """Each file goes to the rank that has the least so far."""
    hands: list[list[Location]] = [[] for _ in range(workers)]
    loads = [0] * workers
    for name, size in sizes.items():
        rank = loads.index(min(loads))
        hands[rank].append(folder / name)
        loads[rank] += size
    return tuple(map(tuple, hands))
