"""From the user's DataFrame to Parquet rows of int32 codes and float32 values."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.frames import files
from fastr_spark.frames.checks import Findings, Rows, examine
from fastr_spark.frames.columns import SparkSource
from fastr_spark.frames.graphs import read_graph
from fastr_spark.frames.levels import LevelIndex, id_columns, index_levels, join_levels
from fastr_spark.frames.lookalikes import find_lookalikes
from fastr_spark.frames.request import Request
from fastr_spark.frames.series import check_serial, find_series, neighbours
from fastr_spark.model.arrays import HELD_OUT
from fastr_spark.model.binding import bind, least_widths
from fastr_spark.model.columns import expressions
from fastr_spark.model.columns.cautions import column_cautions, lookalike_caution
from fastr_spark.model.columns.staging import staged_values
from fastr_spark.model.estimates import CODE
from fastr_spark.model.layout import ModelSpec, check_widths, table_name
from fastr_spark.storage.locations import Location
from fastr_spark.train.settings import Settings

_FILE_ROWS = 1 << 18
_DTYPES = {"float": "float32", "int": "int32", "boolean": "bool"}
_TWIN_SAMPLE_ROWS = 100_000


@dataclass(frozen=True)
class Prepared:
    rows: Rows
    usable: DataFrame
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
    Rows(SparkSource(frame, request.time_zone, request.formula.derived), request)


def prepare(frame: DataFrame, request: Request, folder: Location) -> Prepared:
    """Copy the used columns, so that a computed input is evaluated once; check and index them."""
    graphs = {term.shape.graph for term in request.formula.terms if term.shape.graph is not None}
    neighbours = {name: read_graph(frame.sparkSession, name) for name in graphs}
    names = {name: f"column{number}" for number, name in enumerate(request.columns)}
    given = SparkSource(frame, request.time_zone, request.formula.derived)
    used = frame.select(*(given.raw(name).alias(own) for name, own in names.items()))
    plain = files.is_plain_scan(frame.select(*map(given.raw, names)))
    copy = used if plain else files.write(used, folder / "input")
    source = SparkSource(copy, request.time_zone, {}, names)
    derived = {
        name: expressions.fitted(each, source) for name, each in request.formula.derived.items()
    }
    request = replace(request, formula=replace(request.formula, derived=derived))
    rows = Rows(SparkSource(copy, request.time_zone, request.formula.derived, names), request)
    findings = examine(rows)
    # Without the filter, Spark reads one key's columns alone to index it.
    usable = copy if findings.all_usable else copy.where(rows.usable)
    # Side by side, since planning a job leaves the executors idle.
    with ThreadPoolExecutor(4) as pool:
        jobs = {
            table_name(n): pool.submit(index_levels, usable, ids, folder / "index" / table_name(n))
            for n, ids in enumerate(rows.keys.values())
        }
    indexes = {name: job.result() for name, job in jobs.items()}
    levels = {key: index.levels for key, index in zip(rows.keys, indexes.values(), strict=True)}
    profile = replace(findings.profile, levels=levels, graphs=neighbours)
    spec = bind(request.formula, profile, findings.response, request.time_zone)
    spec = replace(
        spec, weight_unit=findings.weight_unit, series=find_series(rows, usable, profile)
    )
    has_curves = any(each.term.keys and each.term.smooth for each in spec.effects)
    is_measured = spec.response.additive and spec.response.family.has_likelihood
    if is_measured and not request.roles.offset and (has_curves or request.along):
        spec = replace(spec, label_range=(findings.label.low, findings.label.high))
    cautions = *findings.cautions, *column_cautions(spec, profile), *_id_cautions(spec, indexes)
    findings = replace(findings, profile=profile)
    return Prepared(rows, usable, findings, indexes, spec, tuple(dict.fromkeys(cautions)))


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
    rows, spec, request = prepared.rows, prepared.spec, prepared.rows.request
    count, values = prepared.findings.rows, staged_values(spec, rows.outcome)
    if spec.series and spec.serial:
        values |= neighbours(rows, spec.series, values)
    columns = [value.cast("float").alias(name) for name, value in values.items()]

    frame, settings = prepared.usable, request.settings
    fraction, returns = _split(prepared, warm)
    shuffles = settings.method.shuffles
    if fraction or shuffles:
        frame = frame.withColumn("lot", _lottery(prepared))
    if prepared.findings.marked:
        columns.append(rows.marked.alias(HELD_OUT))
    elif fraction:
        columns.append((F.pmod("lot", F.lit(1 << 20)) < fraction * (1 << 20)).alias(HELD_OUT))
    for (name, index), ids in zip(prepared.indexes.items(), rows.keys.values(), strict=True):
        frame = join_levels(frame, ids, files.joinable(index.frame, index.size), name, "inner")
        columns.append(F.col(name + CODE).alias(name))
    if shuffles:
        parts = workers * -(-count // (workers * 8 * _FILE_ROWS))
        frame = frame.repartition(parts, "lot").sortWithinPartitions("lot")

    staged = frame.select(*columns)
    file_rows = _FILE_ROWS if workers == 1 else min(_FILE_ROWS, count // (4 * workers) + 1)
    files.write(staged, folder, maxRecordsPerFile=file_rows, compression="none")
    dtypes = {name: _DTYPES[kind] for name, kind in staged.dtypes}
    return Staged(_deal(folder, workers), dtypes, replace(settings, returns_held_out=returns))


def _split(prepared: Prepared, warm: bool) -> tuple[float, bool]:
    """The share of rows to hold out at random, and whether they join the fit in the end."""
    request, count = prepared.rows.request, prepared.findings.rows
    if request.roles.validation:
        return 0.0, False
    if request.validation_fraction is not None:
        return request.validation_fraction, False
    return request.settings.method.held_out(count, prepared.spec.factorized and not warm)


def _lottery(prepared: Prepared) -> Column:
    """A row's random number comes from its content, so that neither order nor partitions matter.

    Where most rows have twins, that would hold out whole cells with one label, so position counts.
    """
    rows = prepared.rows
    seed, total = F.lit(rows.request.settings.seed), prepared.findings.rows
    drawn = prepared.usable.select(rows.hash.alias("hash")).limit(_TWIN_SAMPLE_ROWS)
    count, distinct = drawn.agg(F.count("hash"), F.size(F.collect_set("hash"))).collect()[0]
    # A sample holds both of two twins only by chance, hence the second factor.
    if (1 - distinct / count) * (total / count) < 0.7:
        return F.xxhash64(rows.hash, seed)
    return F.xxhash64(rows.hash, seed, F.monotonically_increasing_id())


def _deal(folder: Location, workers: int) -> tuple[tuple[Location, ...], ...]:
    """Each file goes to the rank that has the fewest bytes so far."""
    hands: list[list[Location]] = [[] for _ in range(workers)]
    loads = [0] * workers
    for name, size in folder.parquet_files().items():
        rank = loads.index(min(loads))
        hands[rank].append(folder / name)
        loads[rank] += size
    return tuple(map(tuple, hands))
