"""`update` of the filters' models: each series runs again, on its stored past and its new rows."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from fastr_spark.errors import DataError
from fastr_spark.formula.terms import TREND
from fastr_spark.frames import files
from fastr_spark.frames.plain import plain_type
from fastr_spark.frames.scan.rows import Rows
from fastr_spark.frames.scan.writing import write_rows
from fastr_spark.ml.drift.gate import Gate
from fastr_spark.ml.forecasting.filters import terms, waves
from fastr_spark.ml.forecasting.filters.fit import about_signed_series, fit_buckets
from fastr_spark.ml.forecasting.filters.rows import Bucket, Buckets, bucket_count, series_columns
from fastr_spark.ml.forecasting.filters.survey import Survey, summed_by_time, survey
from fastr_spark.ml.forecasting.filters.tables import Layout
from fastr_spark.ml.forecasting.future import horizon_of, series_of
from fastr_spark.ml.forecasting.horizon import plan_times
from fastr_spark.ml.forecasting.strays import find_strays
from fastr_spark.ml.new_rows import NewRows
from fastr_spark.ml.param_sets import Choices
from fastr_spark.model.arrays import Array
from fastr_spark.model.bands import Bands
from fastr_spark.model.estimates import CODE, WEIGHTS, id_columns
from fastr_spark.model.filtered import WAVE, covariate_inputs
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.series import POOL, SERIES, TIMETABLE
from fastr_spark.model.timetable import Timetable
from fastr_spark.storage.cells import unpack
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.locations import Location
from fastr_spark.train.series.forecaster import Forecaster
from fastr_spark.train.series.pool import Pool
from fastr_spark.train.series.upgrade import from_first_version


def update_series(fitted: Fitted, rows: DataFrame, choices: Choices, gate: Gate | None) -> Fitted:
    """A row at a time that its series has already takes the place of the earlier one."""
    with NewRows.taken(fitted, rows, choices, gate) as new:
        if not new.scan.rows:
            raise DataError("The data is empty: there are no rows to learn from.")
        buckets = _buckets(fitted, new)
        found = survey(buckets, share=0)
        if ties := found.tally["ties"]:
            raise DataError(f"{ties:,} of the new rows repeat a time of their series. Sum them.")
        found, cautions = _without_strays(fitted, found)
        moved, timetable, notes = _moved_on(fitted, found)
        cautions += [*notes, *_about_unknown_categories(fitted, found)]
        groups, shared = _shared(buckets.spark, fitted, moved)
        folder, layout = new.workspace.tables, Layout(moved, timetable, groups)
        wave = _wave(fitted, found, timetable)
        forecaster = _forecaster(fitted, layout, wave.get(WAVE))
        shared, schemas = _run_again(fitted, buckets, found, layout, forecaster, shared, folder)

    arrays = {n: a for n, a in fitted.estimates.arrays.items() if not n.startswith(POOL)}
    arrays |= forecaster.pool.stored() | wave | {WEIGHTS: shared[0], TIMETABLE: timetable.past}
    arrays |= {f"{name}/prior_mean": np.zeros(each.width) for name, each in moved.tables.items()}
    estimates = replace(fitted.estimates, arrays=arrays)
    info = replace(
        fitted.info,
        fit_id=new.workspace.id,
        fitted_at=time.time(),
        rows=fitted.info.rows + new.count,
        table_schemas=fitted.info.table_schemas | schemas,
    )
    updated = Fitted(moved, estimates, fitted.roles, info, folder).with_cautions(cautions)
    return gate.recorded_in(updated) if gate else updated


def _bands_of(fitted: Fitted) -> Bands:
    bands = horizon_of(fitted).bands
    assert bands is not None
    return bands


def _without_strays(fitted: Fitted, found: Survey) -> tuple[Survey, list[str]]:
    """Only the new rows can be stray."""
    past = fitted.estimates.arrays[TIMETABLE]
    usual = np.stack([past, np.full(len(past), fitted.info.rows / len(past))])
    times, rows = summed_by_time(np.hstack([usual, [found.times, found.rows_at_times]]))
    strays = find_strays(times, rows, series_of(fitted).time.kind)
    if np.isin(times[~strays.is_kept], past).any():
        return found, []
    return found.only_at(times[strays.is_kept]), strays.cautions


def _about_unknown_categories(fitted: Fitted, found: Survey) -> list[str]:
    return [
        f"{count:,} of the new rows have a category of {each.variable} that the model lacks. Its "
        "effect is not known, so they count as missing. To learn it, fit again."
        for each, count in zip(covariate_inputs(fitted.spec), found.unknown.tolist(), strict=False)
        if count
    ]


def _wave(fitted: Fitted, found: Survey, timetable: Timetable) -> dict[str, Array]:
    """The model's array, if it has one, with the new times."""
    arrays = fitted.estimates.arrays
    if WAVE not in arrays:
        return {}
    stored = waves.sums_on(timetable.past, arrays[TIMETABLE], arrays[WAVE])
    added = waves.sums_on(timetable.past, found.times, found.sums_at_times)
    return {WAVE: waves.extended(stored, added)}


def _forecaster(fitted: Fitted, layout: Layout, wave: Array | None) -> Forecaster:
    design = waves.with_waves(terms.design_of(layout.spec, layout.timetable), wave)
    pool = Pool.restored(fitted.estimates.arrays, partial(from_first_version, design=design))
    return Forecaster(design, are_counts=_bands_of(fitted).are_counts, pool=pool)


def _moved_on(fitted: Fitted, found: Survey) -> tuple[ModelSpec, Timetable, list[str]]:
    """The model's form with the new times and series, its timetable, and the cautions."""
    spec, series, horizon = fitted.spec, series_of(fitted), horizon_of(fitted)
    seen = np.union1d(fitted.estimates.arrays[TIMETABLE], found.times)
    timetable, cautions = plan_times(
        seen, series.step, series.time.kind, spec.time_zone, f"{horizon.steps} steps"
    )
    if _bands_of(fitted).is_positive:
        cautions += about_signed_series(found)
    horizon = replace(horizon, times=tuple(timetable.future[: horizon.steps].tolist()))
    trend = terms.trend_basis(series.time, timetable)
    moved = terms.with_trend(spec, trend, replace(series, horizon=horizon))
    of_series = [replace(each, levels=found.series) for each in spec.indexes[-1:]]
    return replace(moved, indexes=(*spec.indexes[:-1], *of_series)), timetable, cautions


def _run_again(
    fitted: Fitted,
    buckets: Buckets,
    found: Survey,
    layout: Layout,
    forecaster: Forecaster,
    shared: Array,
    folder: Location,
) -> tuple[Array, dict[str, str]]:
    """Writes the tables. Returns the shared weights, which only a lone series changes, and the
    tables' schemas."""
    timetable, before = layout.timetable, fitted.estimates.arrays[TIMETABLE]
    if series_of(fitted).key:
        schemas = fit_buckets(buckets, found, layout, forecaster, shared, folder, before=before)
        for group in list(fitted.spec.tables)[:-1]:
            files.copy_table(buckets.spark, fitted, group, folder / group)
        return shared, schemas

    def alone(number: int, bucket: Bucket) -> tuple[dict[str, pa.Table], Array]:
        (histories,) = bucket.blocks(timetable.past, before)
        block = layout.block(histories)
        forecast = forecaster.refit(block, *histories.earlier)
        return layout.tables(histories, forecast, shared, first=0), layout.shared(block, forecast)

    tables, own = buckets.of_the_only(alone)
    return own, files.put_all(buckets.spark, tables, folder)


def _buckets(fitted: Fitted, new: NewRows) -> Buckets:
    series, known = series_of(fitted), fitted.folder / SERIES
    covariates = [each for each in covariate_inputs(fitted.spec) if not each.variable.computed]
    ids = id_columns(len(series.key))
    stored = files.stored_schema(fitted, SERIES)
    types = {name: plain_type(stored[name]) for name in ids}

    def columns(rows: Rows) -> dict[str, object]:
        table = pa.table(series_columns(series, covariates, rows))
        if any(table[name].null_count for name in ids):
            raise DataError("Some keys of the new rows do not fit the types that the model has.")
        as_stored = {name: table[name].cast(types[name]) for name in ids}
        return {name: table[name] for name in table.column_names} | as_stored

    written = write_rows(new.scan, new.request, columns, new.workspace.staging / "rows")
    count = bucket_count(fitted.info.rows + new.count)
    return Buckets(new.frame.sparkSession, written, known=known, parts=len(ids), wanted=count)


def _shared(
    spark: SparkSession, fitted: Fitted, moved: ModelSpec
) -> tuple[dict[int, pa.Array], Array]:
    """The groups' levels, and the shared weights on the knots of `moved`."""
    (old,), (new,) = (terms.shared_lines(each, TREND) for each in (fitted.spec, moved))
    weights, key = fitted.estimates.arrays[WEIGHTS], series_of(fitted).key
    knots = old.input.stage(new.input.unstage(np.array(new.knots)))
    trend = np.interp(knots, old.knots, weights[1 : 1 + old.size])
    lines, groups = [np.concatenate([weights[:1], trend, weights[1 + old.size :]])[None]], {}
    for name, block in list(fitted.spec.tables.items())[:-1]:
        tables = files.fetch(spark, fitted.folder / name, files.stored_schema(fitted, name))
        table = pa.concat_tables(tables).sort_by(CODE)
        groups[key.index(block.key[0])] = table[id_columns(1)[0]].combine_chunks()
        lines.append(np.zeros((len(table), lines[0].shape[1])))
        lines[-1][:, terms.group_columns(moved)] = unpack(table[WEIGHTS].to_pylist(), block.width)
    return groups, np.concatenate(lines)
