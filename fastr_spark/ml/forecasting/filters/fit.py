"""The engine of the filters: learn from a sample of the series, and then fit each."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from itertools import accumulate

import numpy as np
import pyarrow as pa

from fastr_spark import switches
from fastr_spark.cluster import preflight
from fastr_spark.errors import DataError
from fastr_spark.formula.terms import Serial
from fastr_spark.frames import files
from fastr_spark.frames.preparation import Prepared
from fastr_spark.frames.scan.writing import write_rows
from fastr_spark.log import logger
from fastr_spark.ml.course import Engine, Groundwork
from fastr_spark.ml.forecasting.filters import TiedRows, covariates, terms, waves
from fastr_spark.ml.forecasting.filters.estimates import estimates_of
from fastr_spark.ml.forecasting.filters.rows import (
    Bucket,
    Buckets,
    Histories,
    bucket_count,
    bucket_needs,
    series_columns,
)
from fastr_spark.ml.forecasting.filters.seasons import seasons_of
from fastr_spark.ml.forecasting.filters.survey import Survey, survey
from fastr_spark.ml.forecasting.filters.tables import Layout, level_table
from fastr_spark.ml.forecasting.horizon import holidays_of, plan_times, unchecked_bands
from fastr_spark.ml.forecasting.strays import find_strays
from fastr_spark.model import estimates as stored
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.holidays import about_missing_years, holiday_in
from fastr_spark.model.filtered import WAVE, covariate_effects, covariate_inputs
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.series import Horizon, Series
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.locations import Location
from fastr_spark.train.series.forecaster import Forecast, Forecaster

_LEAST_SAMPLE, _MOST_CATEGORIES = 30, 100
_FEW_CONFLICTS = 0.05


@dataclass
class Filters(Engine):
    """Each series runs through a few filters, on the driver or in one Spark task for a bucket."""

    along: Serial
    _: KW_ONLY
    horizon: str | float
    holidays: str | None
    workers: int | None

    def stays_on_driver(self, cluster: preflight.Cluster) -> bool:
        return cluster.local and not cluster.carries

    def run(self, ground: Groundwork) -> Fitted:
        """The request has a trend, the series's key and the covariates."""
        base, rows = _with_series(ground.prepared, self.along), ground.prepared.findings.rows
        with ground.watch.timing("stage"):
            buckets = self._buckets(ground, base)
            count = base.indexes[0].levels if base.indexes else 1
            found = survey(buckets, share=max(switches.TRIAL_ROWS / rows, _LEAST_SAMPLE / count))
        assert base.series is not None
        strays = find_strays(found.times, found.rows_at_times, base.series.time.kind)
        found = found.only_at(found.times[strays.is_kept])
        cautions = [*_about_ties(found, rows), *strays.cautions]
        cautions += [] if found.is_signed else about_signed_series(found)

        with ground.watch.timing("train"):
            layout, sample, text, notes = self._layout(base, found)
            text = terms.formula_text(ground.prepared.request.roles.label, text)
            logger.info("Fitting %s series by filters: %s", f"{count:,}", text)
            design = terms.design_of(layout.spec, layout.timetable)
            sums = waves.sums_on(layout.timetable.past, found.times, found.sums_at_times)
            wave = {WAVE: sums} if waves.needs_waves(design, sums) else {}
            design = waves.with_waves(design, wave.get(WAVE))
            forecaster = Forecaster(design, are_counts=found.are_counts)
            learnt, shared, schemas = _fit_all(ground, buckets, found, layout, forecaster, sample)

        cautions += notes
        if forecaster.checked_steps < design.horizon:
            cautions.append(unchecked_bands(design.horizon, forecaster.checked_steps))
        seconds = ground.watch.seconds["train"]
        estimates = estimates_of(
            layout, forecaster, sample, learnt, shared, rows=rows, seconds=seconds
        )
        fitted = ground.fitted(
            _with_horizon(layout, forecaster),
            replace(estimates, arrays=estimates.arrays | wave),
            formula=text,
            workers=min(buckets.count, self.workers or ground.cluster.slots),
            table_schemas=schemas,
        )
        return fitted.with_cautions(cautions)

    def _buckets(self, ground: Groundwork, base: ModelSpec) -> Buckets:
        assert base.series is not None
        prepared, inputs = ground.prepared, covariate_inputs(base)
        columns = partial(series_columns, base.series, inputs)
        folder = ground.workspace.staging / "rows"
        written = write_rows(prepared.scan, prepared.request, columns, folder)
        count = bucket_count(prepared.findings.rows, wanted=self.workers)
        buckets = Buckets(
            ground.spark, written, known=None, parts=len(self.along.key), wanted=count
        )
        needs = bucket_needs(prepared.findings.rows // buckets.count, len(inputs))
        at_once = min(buckets.count, ground.cluster.slots)
        preflight.check_room(needs, "raise numWorkers", at_once, ground.rooms)
        return buckets

    def _layout(self, base: ModelSpec, found: Survey) -> tuple[Layout, Histories, str, list[str]]:
        """With the sample on its timetable, the formula's right side, and the cautions."""
        assert base.series is not None
        series, time, zone = base.series, base.series.time, base.time_zone
        timetable, cautions = plan_times(found.times, found.gap, time.kind, zone, self.horizon)
        sampled = Bucket(found.sample, known=None, parts=len(series.key))
        most_series = max(4 * switches.TRIAL_ROWS // len(timetable.past), 1)
        sample = sampled.histories(slice(0, min(sampled.count, most_series)), timetable.past)

        effects = covariates.with_curves(covariate_effects(base), sample.values, found.ends)
        holidays, unused = holidays_of(
            time.variable.column, time.kind, timetable.step, self.holidays
        )
        for text in holidays:
            effect, base = covariates.holiday_effect(text, base, timetable)
            effects.append(effect)
        for holiday in filter(None, map(holiday_in, base.derived.values())):
            cautions += about_missing_years(holiday, time.kind, *timetable.times[[0, -1]])
        levels = {series.key[part : part + 1]: len(each) for part, each in found.groups.items()}
        if series.key:
            levels[series.key] = found.series
        trend = terms.trend_basis(time, timetable)
        base = replace(base, series=replace(series, time=trend.input, step=timetable.step))
        seasons = seasons_of(time, timetable, sample.values[0], zone)
        effects += covariates.days_off(effects, sample.values[1:], seasons, timetable, zone)
        spec, text = terms.build_spec(
            base, trend, seasons, effects, levels, multiplies=not found.is_signed
        )
        groups = {part: each["values"].combine_chunks() for part, each in found.groups.items()}
        return Layout(spec, timetable, groups), sample, text, cautions + unused


def _about_ties(found: Survey, rows: int) -> list[str]:
    """The filters take the mean of a few rows that share their series and their time."""
    problem = f"{found.tally['ties']:,} of the {rows:,} rows repeat a time of their series."
    if found.tally["conflicts"] > _FEW_CONFLICTS * rows:
        raise TiedRows(problem)
    cure = "The fit takes the mean of such rows. If they are parts of a total, sum them first."
    return [f"{problem} {cure}"] if found.tally["ties"] else []


def about_signed_series(found: Survey) -> list[str]:
    """For a model of amounts."""
    if not (count := found.tally["signed_series"]):
        return []
    return [
        f"{count:,} of the {found.series:,} series are often negative. The model takes the labels "
        "for amounts, so it never forecasts below 0. Fit those series in a model of their own."
    ]


def _fit_all(
    ground: Groundwork,
    buckets: Buckets,
    found: Survey,
    layout: Layout,
    forecaster: Forecaster,
    sample: Histories,
) -> tuple[Forecast, Array, dict[str, str]]:
    """Writes the tables. Returns the sample's forecast, the shared weights and the schemas."""
    folder, block = ground.workspace.tables, layout.block(sample)
    with np.errstate(all="ignore"):
        learnt = forecaster.fit(block)
        shared = layout.shared(block, learnt, found.means)
        if len(block.labels) == found.series:
            tables = layout.tables(sample, learnt, shared, first=0)
            schemas = files.put_all(ground.spark, tables, folder)
        else:
            schemas = fit_buckets(buckets, found, layout, forecaster, shared, folder)
    schemas |= files.put_all(ground.spark, _group_tables(layout, found, shared), folder)
    return learnt, shared, schemas


def fit_buckets(
    buckets: Buckets,
    found: Survey,
    layout: Layout,
    forecaster: Forecaster,
    shared: Array,
    folder: Location,
    *,
    before: Array | None = None,
) -> dict[str, str]:
    """Write every series's lines, and return the tables' schemas.

    An update has the model's own past times in `before`.
    """
    first_codes = dict(
        zip(found.counts, accumulate(found.counts.values(), initial=0), strict=False)
    )

    def of_bucket(number: int, bucket: Bucket) -> dict[str, pa.Table]:
        first, tables = first_codes[number], []
        for histories in bucket.blocks(layout.timetable.past, before):
            block = layout.block(histories)
            if before is None:
                forecast = forecaster.fit(block)
            else:
                forecast = forecaster.refit(block, *histories.earlier)
            tables.append(layout.tables(histories, forecast, shared, first=first))
            first += len(block.labels)
        return {name: pa.concat_tables([each[name] for each in tables]) for name in tables[0]}

    return buckets.write(of_bucket, folder)


def _with_series(prepared: Prepared, along: Serial) -> ModelSpec:
    spec, profile = covariates.in_own_units(prepared.spec), prepared.findings.profile
    for each in covariate_inputs(spec):
        if len(each.levels or ()) > _MOST_CATEGORIES:
            raise DataError(
                f"The covariate {each.variable} has over {_MOST_CATEGORIES} categories, and each "
                "series would get an effect of each. Merge rare ones, or add it to keyCols."
            )
    kinds = tuple(profile.kinds[each.column] for each in along.key)
    return replace(spec, series=Series(profile.over_range(along.time), along.key, kinds, 1.0))


def _group_tables(layout: Layout, found: Survey, shared: Array) -> dict[str, pa.Table]:
    by_name, tables = layout.group_weights(shared), {}
    for (name, weights), table in zip(by_name.items(), found.groups.values(), strict=True):
        ids = {stored.id_columns(1)[0]: table["values"]}
        tables[name] = level_table(ids, table["counts"].to_numpy(), weights, 0)
    return tables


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
