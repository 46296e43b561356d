"""From a snapshot to a model that is bound to it: checks, level indexes, bases."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import DataError
from fastr_spark.formula.terms import Key
from fastr_spark.frames.checks import Findings, examine, uses_of
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.graphs import read_graph
from fastr_spark.frames.levels import LevelIndex, index_counted, index_levels
from fastr_spark.frames.lookalikes import find_lookalikes
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.frames.scan.rows import Rows
from fastr_spark.frames.scan.values import find_statistic
from fastr_spark.frames.scan.writing import write_rows
from fastr_spark.frames.series import check_serial, find_series
from fastr_spark.frames.snapshot import Snapshot
from fastr_spark.model.binding import bind, least_widths
from fastr_spark.model.columns import expressions
from fastr_spark.model.columns.cautions import column_cautions, lookalike_caution
from fastr_spark.model.estimates import id_columns
from fastr_spark.model.layout import ModelSpec, check_widths, table_name
from fastr_spark.storage.locations import Location


@dataclass(frozen=True)
class Prepared:
    request: Request
    """With the constants that its expressions take from the rows."""
    scan: Scan
    findings: Findings
    indexes: dict[str, LevelIndex]
    spec: ModelSpec
    cautions: tuple[str, ...]


def check_schema(frame: DataFrame, request: Request) -> None:
    """Every mistake that shows without reading a row."""
    check_serial(request)
    check_widths(least_widths(request.formula))
    source = SparkColumns(frame, request.time_zone, request.formula.derived).without_rows()
    for name in request.columns:
        if source.kind(name) == "null":
            raise DataError(f"Column {name!r} holds nothing but nulls.")
    for role, name in request.roles.amounts.items():
        source.amount(name, role)
    numbers, _ = uses_of(request, request.kinds(source.kind))
    for name in request.formula.derived:
        source.plain(name)
    for variable in numbers:
        source.number(variable)
    for variable in request.formula.variables:
        source.key(variable)


def prepare(snapshot: Snapshot, request: Request, slots: int, folder: Location) -> Prepared:
    spark, scan = snapshot.spark, Scan(snapshot, request.time_zone, slots)
    if not scan.rows:
        raise DataError("The data is empty: there are no rows to fit.")
    derived = {
        name: expressions.fitted(each, snapshot.kinds.__getitem__, partial(find_statistic, scan))
        for name, each in request.formula.derived.items()
    }
    request = replace(request, formula=replace(request.formula, derived=derived))
    graphs = {term.shape.graph for term in request.formula.terms if term.shape.graph is not None}
    neighbours = {name: read_graph(spark, name) for name in graphs}
    findings, keys = (
        examine(scan, request, request.kinds(snapshot.kinds.__getitem__)),
        request.formula.keys,
    )

    def index(number: int, key: Key) -> LevelIndex:
        place = folder / "index" / table_name(number)
        if key in findings.level_counts:
            return index_counted(spark, findings.level_counts[key], place)
        written = write_rows(scan, request, partial(_ids, key), folder / "ids" / place.name)
        found = index_levels(written.frame(spark), [*map(F.col, written.schema.names)], place)
        written.folder.remove()
        return found

    # Side by side, since planning a job leaves the executors idle.
    with ThreadPoolExecutor(4) as pool:
        indexes = {table_name(n): each for n, each in enumerate(pool.map(index, count(), keys))}
    levels = {key: index.levels for key, index in zip(keys, indexes.values(), strict=True)}
    profile = replace(findings.profile, levels=levels, graphs=neighbours)
    spec = bind(request.formula, profile, findings.response, request.time_zone)
    series = find_series(scan, request, profile, folder / "series")
    spec = replace(spec, weight_unit=findings.weight_unit, series=series)
    has_curves = any(each.term.keys and each.term.smooth for each in spec.effects)
    is_measured = spec.response.additive and spec.response.family.has_likelihood
    if is_measured and not request.roles.offset and (has_curves or request.along):
        spec = replace(spec, label_range=(findings.label.low, findings.label.high))
    cautions = *findings.cautions, *column_cautions(spec, profile), *_id_cautions(spec, indexes)
    findings = replace(findings, profile=profile, level_counts={})
    return Prepared(request, scan, findings, indexes, spec, tuple(dict.fromkeys(cautions)))


def _ids(key: Key, rows: Rows) -> dict[str, object]:
    return dict(zip(id_columns(len(key)), rows.usable_ids(key), strict=True))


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
