"""The course of a fit by the filters: learn from a sample of the series, and then fit each."""

import time
import uuid
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from fastr_spark import switches
from fastr_spark.cluster import preflight
from fastr_spark.errors import DataError
from fastr_spark.formula.terms import Serial
from fastr_spark.frames.preparation import Prepared, prepare
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.rows import Rows
from fastr_spark.frames.scan.writing import write_rows
from fastr_spark.frames.sessions import use_own_python
from fastr_spark.frames.snapshot import Snapshot
from fastr_spark.log import logger
from fastr_spark.ml.auto.horizon import holiday_term, plan_times, unchecked_bands
from fastr_spark.ml.auto.periods import periods_in
from fastr_spark.ml.series import terms
from fastr_spark.ml.series.rows import (
    TIME,
    Bucket,
    Buckets,
    Histories,
    bucket_needs,
    covariate_columns,
)
from fastr_spark.ml.series.seasons import Season, calendar_seasons, numeric_seasons
from fastr_spark.ml.series.survey import Survey, survey
from fastr_spark.ml.series.tables import Layout, level_table, write_tables
from fastr_spark.model import estimates as stored
from fastr_spark.model.arrays import LABEL, Array
from fastr_spark.model.columns.inputs import TIME_KINDS, Input
from fastr_spark.model.columns.plain import kept
from fastr_spark.model.families import SCALE
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.series import NEW_SERIES_ARRAY, POOL, TIMETABLE, Horizon, Series
from fastr_spark.model.timetable import Timetable
from fastr_spark.storage.fitted import FitInfo, Fitted
from fastr_spark.storage.locations import Location
from fastr_spark.storage.workspace import Workspace
from fastr_spark.train.series.forecaster import Forecast, Forecaster
from fastr_spark.train.settings import FILTERS

_LEAST_SAMPLE, _MOST_CATEGORIES = 30, 100


class TiedRows(DataError):
    """A series has several rows at one time, which the filters cannot take."""


@dataclass(frozen=True)
class Wish:
    """What the user asks for beside the columns."""

    along: Serial
    horizon: str | float
    holidays: str | None
    workers: int | None
    work_dir: str | None


def series_columns(series: Series, covariates: list[Input], rows: Rows) -> dict[str, object]:
    source, names = rows.source, covariate_columns(len(covariates))
    found = dict(
        zip(stored.id_columns(len(series.key)), source.ids(series.key, series.kinds), strict=True)
    )
    found |= {
        TIME: source.number(series.time.variable, series.time.kind),
        LABEL: rows.outcome.label,
    }
    found |= dict(zip(names, map(source.staged, covariates), strict=True))
    return {name: kept(each, rows.usable) for name, each in found.items()}


def bucket_count(rows: int, wanted: int | None) -> int:
    return max(wanted or 1, -(-rows // switches.ROWS_A_WORKER))


def fit_series(frame: DataFrame, request: Request, wish: Wish) -> Fitted:
    """`request` has a trend, the series's key and the covariates."""
    spark, marks = frame.sparkSession, [time.perf_counter()]
    use_own_python(spark)
    with Workspace(wish.work_dir) as workspace:
        staging, cluster = workspace.staging, preflight.describe(spark, None)
        rooms = preflight.probe(spark, cluster, staging, cluster.local)
        snapshot = Snapshot.take(frame, request.columns, staging / "input")
        prepared = prepare(snapshot, request, cluster.slots, staging)
        base, rows = _with_series(prepared, wish.along), prepared.findings.rows
        assert base.series is not None
        columns = partial(series_columns, base.series, terms.covariate_inputs(base))
        written = write_rows(prepared.scan, prepared.request, columns, staging / "rows")
        buckets = Buckets.of(
            spark, written, None, len(wish.along.key), bucket_count(rows, wish.workers)
        )
        needs = bucket_needs(rows // len(buckets.rows), len(terms.covariate_inputs(base)))
        preflight.check_room(
            needs, "raise numWorkers", min(len(buckets.rows), cluster.slots), rooms
        )
        count = base.indexes[0].levels if base.indexes else 1
        found = survey(buckets, max(switches.TRIAL_ROWS / rows, _LEAST_SAMPLE / count))
        if found.ties:
            raise TiedRows(f"{found.ties:,} rows repeat a time of their series.")
        for name, dropped in prepared.findings.dropped.items():
            logger.warning("Dropped %s rows with a null or NaN in %r.", f"{dropped:,}", name)
        marks.append(time.perf_counter())

        time_kind, zone = base.series.time.kind, base.time_zone
        timetable, cautions = plan_times(found.times, found.gap, time_kind, zone, wish.horizon)
        bucket = Bucket(found.sample, None, len(wish.along.key))
        most = max(4 * switches.TRIAL_ROWS // len(timetable.past), 1)
        sample = bucket.histories(slice(0, min(bucket.count, most)), timetable.past)
        layout, text = _layout(base, found, timetable, sample, wish, cautions)
        text = terms.formula_text(request.roles.label, text)
        logger.info("Fitting %s series by filters: %s", f"{count:,}", text)
        forecaster = Forecaster(terms.design_of(layout.spec, timetable), found.are_counts)
        with np.errstate(all="ignore"):
            learnt = forecaster.fit(block := layout.block(sample))
            shared = layout.shared(block, learnt)
            if len(learnt.leans) == count:
                schemas = write_tables(layout.tables(sample, learnt, shared, 0), workspace.tables)
            else:
                schemas = fit_buckets(buckets, found, layout, forecaster, shared, workspace.tables)
        schemas |= _write_groups(layout, found, shared, workspace.tables)
        marks.append(time.perf_counter())

    steps = forecaster.design.horizon
    if forecaster.checked_steps < steps:
        cautions.append(unchecked_bands(steps, forecaster.checked_steps))
    seconds = dict(zip(("index", "train"), np.diff(marks).tolist(), strict=True))
    workers = min(len(buckets.rows), wish.workers or cluster.slots)
    info = FitInfo(
        workspace.id, time.time(), text, rows, prepared.findings.dropped, workers, seconds, schemas
    )
    estimates = _estimates(layout, forecaster, learnt, shared, info)
    estimates = replace(estimates, cautions=(*prepared.cautions, *cautions))
    return Fitted(
        _with_horizon(layout, forecaster), estimates, request.roles, info, workspace.tables
    )


def fit_buckets(
    buckets: Buckets,
    found: Survey,
    layout: Layout,
    forecaster: Forecaster,
    shared: Array,
    folder: Location,
    before: Array | None = None,
) -> dict[str, str]:
    """Write every series's lines, and return the tables' schemas. An update has the model's own
    past times in `before`."""
    firsts = dict(zip(found.counts, accumulate(found.counts.values(), initial=0), strict=False))

    def of_bucket(number: int, bucket: Bucket) -> tuple[str, dict[str, str]]:
        first, tables = firsts[number], []
        for each in bucket.blocks(layout.timetable.past, before):
            block = layout.block(each)
            forecast = (
                forecaster.fit(block) if before is None else forecaster.refit(block, *each.earlier)
            )
            tables.append(layout.tables(each, forecast, shared, first))
            first += len(block.labels)
        whole = {name: pa.concat_tables([each[name] for each in tables]) for name in tables[0]}
        name = f"part-{number:05d}-{uuid.uuid4().hex}.parquet"
        return name, write_tables(whole, folder, name)

    names, (schemas, *_) = zip(*buckets.map(of_bucket), strict=True)
    for table in schemas:  # A task that Spark ran twice has left another file.
        for name in (folder / table).parquet_files().keys() - set(names):
            (folder / table / name).remove()
    return dict(schemas)


def _with_series(prepared: Prepared, along: Serial) -> ModelSpec:
    spec, profile = prepared.spec, prepared.findings.profile
    for each in terms.covariate_inputs(spec):
        if len(each.levels or ()) > _MOST_CATEGORIES:
            raise DataError(
                f"The covariate {each.variable} has over {_MOST_CATEGORIES} categories, and each "
                "series would get an effect of each. Merge rare ones, or add it to keyCols."
            )
    kinds = tuple(profile.kinds[each.column] for each in along.key)
    return replace(spec, series=Series(profile.over_range(along.time), along.key, kinds, 1.0))


def _seasons(time: Input, timetable: Timetable, sample: Histories, zone: str) -> list[Season]:
    if time.kind in TIME_KINDS:
        return calendar_seasons(time.variable, time.kind, timetable, zone)
    labels = sample.values[0]
    relative = np.ma.masked_invalid(labels)
    relative = relative / (np.abs(relative).mean(axis=1, keepdims=True) + 1e-300)
    periods = periods_in(relative.mean(axis=0).filled(np.nan))
    return numeric_seasons(time.variable, time.kind, timetable, periods)


def _layout(
    base: ModelSpec,
    found: Survey,
    timetable: Timetable,
    sample: Histories,
    wish: Wish,
    cautions: list[str],
) -> tuple[Layout, str]:
    """Also the formula's right side. It may add to `cautions`."""
    series = base.series
    assert series is not None
    covariates = [each.effect for each in base.shared.sides[1:] if not each.term.smooth]
    if text := holiday_term(
        series.time.variable, series.time.kind, timetable.step, wish.holidays, cautions
    ):
        effect, base = terms.holiday_effect(text, base, timetable)
        covariates.append(effect)
    levels = {series.key[part : part + 1]: len(each) for part, each in found.groups.items()}
    levels |= {series.key: sum(found.counts.values())} if series.key else {}
    trend = terms.trend_basis(series.time, timetable)
    base = replace(base, series=replace(series, time=trend.input, step=timetable.step))
    seasons = _seasons(series.time, timetable, sample, base.time_zone)
    spec, text = terms.build_spec(base, trend, seasons, covariates, levels, not found.is_signed)
    groups = {part: each["values"].combine_chunks() for part, each in found.groups.items()}
    return Layout(spec, timetable, groups), text


def _write_groups(layout: Layout, found: Survey, shared: Array, folder: Location) -> dict[str, str]:
    ends, tables = np.cumsum([1, *layout.sizes]), {}
    for name, table, start, end in zip(
        layout.spec.tables, found.groups.values(), ends, ends[1:], strict=False
    ):
        ids = {stored.id_columns(1)[0]: table["values"]}
        weights = shared[start:end, terms.group_columns(layout.spec)]
        tables[name] = level_table(ids, table["counts"].to_numpy(), weights, 0)
    return write_tables(tables, folder)


def _with_horizon(layout: Layout, forecaster: Forecaster) -> ModelSpec:
    series, steps = layout.spec.series, forecaster.design.horizon
    assert series is not None
    overall, *within = forecaster.correlations
    by_part = dict(zip(layout.groups, within, strict=True))
    horizon = Horizon(
        steps,
        times=tuple(layout.timetable.future[:steps].tolist()),
        correlations=(overall, *(by_part.get(n, overall) for n in range(len(series.key)))),
        bands=forecaster.bands,
    )
    return replace(layout.spec, series=replace(series, horizon=horizon))


def _estimates(
    layout: Layout, forecaster: Forecaster, learnt: Forecast, shared: Array, info: FitInfo
) -> stored.Estimates:
    """Figures that describe the series are those of the sample."""
    spec, sizes = layout.spec, learnt.parts.size[:, 0]
    own = terms.whole_weights(spec, layout.timetable, learnt.parts) - shared[0]
    blocks = {spec.shared.name: shared[:1]} | dict.fromkeys(list(spec.tables)[-1:], own)
    ends = np.cumsum([1, *layout.sizes])
    for name, start, end in zip(spec.tables, ends, ends[1:], strict=False):
        blocks[name] = shared[start:end, terms.group_columns(spec)]
    variances = {label: np.var(blocks[s.block][:, s.columns]) for label, (s,) in spec.sides.items()}
    # A series that the fit has not seen may be of any size.
    spreads = np.hypot(np.median(learnt.spreads, axis=0), np.std(sizes))
    arrays = {
        stored.WEIGHTS: shared[0],
        NEW_SERIES_ARRAY: np.array([1.0, np.mean(sizes), 0, 1, *spreads]),
        TIMETABLE: layout.timetable.past,
        **{f"{name}/prior_mean": np.zeros(block.width) for name, block in spec.tables.items()},
        **{POOL + name: each for name, each in forecaster.pool.arrays.items()},
    }
    scale = float(np.mean(np.log(learnt.spreads[:, 0] + 1e-12 * sizes)))
    loss, seconds = scale + 0.5 * np.log(2 * np.pi * np.e), info.seconds["train"]
    return stored.Estimates(
        solver=FILTERS,
        converged=True,
        history=(stored.Progress(1, loss, None, seconds, info.rows / seconds),),
        loss=loss,
        constants={SCALE: scale},
        terms={
            name: stored.TermEstimate(None, float(v), {}, None) for name, v in variances.items()
        },
        precisions={},
        baselines=tuple(forecaster.baselines),
        arrays=arrays,
    )
