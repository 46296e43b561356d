"""From a snapshot to a model that is bound to it: checks, level indexes, bases."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import DataError
from fastr_spark.formula.terms import SECOND, Key
from fastr_spark.frames.checks import Findings, examine, uses_of
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.graphs import read_graph
from fastr_spark.frames.levels import LevelIndex, index_counted, index_levels
from fastr_spark.frames.lookalikes import find_lookalikes
from fastr_spark.frames.request import CLUSTER, Request
from fastr_spark.frames.scan.ordering import in_series
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.frames.scan.rows import Rows
from fastr_spark.frames.scan.values import find_statistic, find_two_levels
from fastr_spark.frames.scan.writing import ROWS, write_rows
from fastr_spark.frames.series import check_serial, find_series
from fastr_spark.frames.snapshot import Snapshot
from fastr_spark.model.binding import bind, least_widths
from fastr_spark.model.census import Census
from fastr_spark.model.columns import expressions, holidays
from fastr_spark.model.columns.cautions import column_cautions, lookalike_caution
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.estimates import Errors, id_columns
from fastr_spark.model.layout import ModelSpec, check_widths
from fastr_spark.storage.locations import Location


@dataclass(frozen=True)
class Prepared:
    request: Request
    """With the constants that its expressions take from the rows."""
    scan: Scan
    findings: Findings
    indexes: dict[str, LevelIndex]
    """Of the model's tables."""
    spec: ModelSpec
    cautions: tuple[str, ...]
    clusters: LevelIndex | None = None

    @property
    def every_index(self) -> dict[str, LevelIndex]:
        """By the names of `Request.keys`."""
        is_apart = self.clusters and CLUSTER in self.request.keys
        return self.indexes | ({CLUSTER: self.clusters} if self.clusters and is_apart else {})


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
    for variable in (*request.formula.variables, *request.cluster):
        source.key(variable)


def prepare(snapshot: Snapshot, request: Request, slots: int, folder: Location) -> Prepared:
    spark, scan = snapshot.spark, Scan(snapshot, request.time_zone, slots)
    if not scan.rows:
        raise DataError("The data is empty: there are no rows to fit.")
    derived = {
        name: expressions.fitted(each, snapshot.kinds.__getitem__, partial(find_statistic, scan))
        for name, each in request.formula.derived.items()
    }
    for name, each in derived.items():
        if each.function == SECOND and len(each.arguments) == 1:
            derived[name] = find_two_levels(scan, each)
    request = replace(request, formula=replace(request.formula, derived=derived))
    graphs = {term.shape.graph for term in request.formula.terms if term.shape.graph is not None}
    neighbours = {name: read_graph(spark, name) for name in graphs}
    findings = examine(scan, request, request.kinds(snapshot.kinds.__getitem__))

    def index(name: str, key: Key) -> LevelIndex:
        place = folder / "index" / name
        if key in findings.level_counts:
            return index_counted(spark, findings.level_counts[key], place)
        written = write_rows(scan, request, partial(_ids, key), folder / "ids" / place.name)
        found = index_levels(written.frame(spark, ROWS), [*map(F.col, id_columns(len(key)))], place)
        written.folder.remove()
        return found

    # Side by side, since planning a job leaves the executors idle.
    with ThreadPoolExecutor(4) as pool:
        keys = request.keys
        indexes = dict(zip(keys, pool.map(index, keys, keys.values()), strict=True))
    levels = {key: indexes[name].levels for name, key in keys.items() if name != CLUSTER}
    clusters = next((indexes[name] for name, key in keys.items() if key == request.cluster), None)
    indexes.pop(CLUSTER, None)
    if clusters:
        request = _with_clusters(request, clusters.levels)
    profile = replace(findings.profile, levels=levels, graphs=neighbours)
    spec = bind(request.formula, profile, findings.response, request.time_zone)
    if request.series:
        scan = in_series(scan, request.series, derived, folder / "series")
    series = find_series(scan, request, profile)
    spec = replace(spec, weight_unit=findings.weight_unit, series=series)
    spec = replace(spec, times=_time_columns(findings.census, snapshot))
    has_curves = any(each.term.keys and each.term.smooth for each in spec.effects)
    is_measured = spec.response.additive and spec.response.family.has_likelihood
    if is_measured and not request.roles.offset and (has_curves or request.along):
        spec = replace(spec, label_range=(findings.label.low, findings.label.high))
    cautions = (
        *request.family.cautions,
        *findings.cautions,
        *column_cautions(spec, profile),
        *_id_cautions(spec, indexes),
        *_holiday_cautions(spec, findings.census, snapshot),
    )
    findings = replace(findings, profile=profile, level_counts={})
    return Prepared(
        request, scan, findings, indexes, spec, tuple(dict.fromkeys(cautions)), clusters
    )


def _time_columns(census: Census, snapshot: Snapshot) -> tuple[str, ...]:
    named = census.axis.column if census.axis and census.axis.is_certain else None
    return tuple(n for n, kind in snapshot.kinds.items() if kind in TIME_KINDS or n == named)


def _holiday_cautions(spec: ModelSpec, census: Census, snapshot: Snapshot) -> list[str]:
    cautions = []
    for holiday in filter(None, map(holidays.holiday_in, spec.derived.values())):
        name = holiday.columns[0]
        if times := census.numbers.get(name):
            kind = snapshot.kinds[name]
            cautions += holidays.about_missing_years(holiday, kind, times.low, times.high)
    return cautions


def _with_clusters(request: Request, count: int) -> Request:
    name = request.cluster[0].column
    if count < 2:
        raise DataError(f"Clustered errors need two clusters or more, and {name!r} has one value.")
    staged = next(each for each, key in request.keys.items() if key == request.cluster)
    errors = Errors("clustered", cluster=name, clusters=count)
    settings = replace(request.settings, errors=errors, cluster_codes=staged)
    return replace(request, settings=settings)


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
