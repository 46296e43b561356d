"""A formula's forecast: trials before the last stretches of time, and then a fit to all rows."""

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark import switches
from fastr_spark.formula.syntax import quote
from fastr_spark.frames.request import Request
from fastr_spark.holdout.splits import is_drawn, last_stretches
from fastr_spark.log import logger
from fastr_spark.ml.drift.gate import Gate
from fastr_spark.ml.forecasting.formula.bands import calibrated, with_horizon
from fastr_spark.ml.forecasting.formula.terms import formula_for, spreads_with_its_mean
from fastr_spark.ml.forecasting.horizon import holidays_of, timetable_of, unchecked_bands
from fastr_spark.ml.forecasting.series import series_in
from fastr_spark.ml.forecasting.shown import history_in_rows
from fastr_spark.ml.panel import Panel
from fastr_spark.ml.param_sets import Choices
from fastr_spark.ml.requests import columns_in, labelled_request
from fastr_spark.ml.training import fit_on_workers
from fastr_spark.ml.trials import Fold, TrialRows
from fastr_spark.model.families import choose_family
from fastr_spark.model.series import HISTORY, Horizon
from fastr_spark.model.timetable import Timetable
from fastr_spark.storage.fitted import Fitted

_FOLDS, _LEAST_STEPS, _TRIAL_SWEEPS = 2, 6, 10


def fit_formula(rows: DataFrame, request: Request, choices: Choices, gate: Gate | None) -> Fitted:
    with TrialRows.taken(rows, request, choices) as trials:
        along = series_in(trials.rows, request, choices)
        panel = trials.panel([each.column for each in along.key], along.time.column)
        timetable, cautions = timetable_of(panel, choices["horizon"])
        if not choices["formula"]:
            request, unused = _chosen(trials, panel, timetable)
            cautions += unused
        # The last stretches are the check, so no rows are held out at random unless the user asks.
        request = replace(
            request, along=along, validation_fraction=request.validation_fraction or 0.0
        )
        checked = _checked_horizon(trials, panel, request, timetable)
        fitted = fit_on_workers(trials.rows, request, choices, gate)
        arrays = fitted.estimates.arrays | {HISTORY: history_in_rows(fitted, trials.rows)}

    steps = len(timetable.future) // 2
    if not checked or checked.steps < steps:
        cautions.append(unchecked_bands(steps, checked.steps if checked else 0))
    times = tuple(timetable.future[:steps].tolist())
    fitted = with_horizon(fitted, replace(checked or Horizon(steps), steps=steps, times=times))
    fitted = replace(fitted, estimates=replace(fitted.estimates, arrays=arrays))
    return fitted.with_cautions(cautions)


def _chosen(trials: TrialRows, panel: Panel, timetable: Timetable) -> tuple[Request, list[str]]:
    """The request for a user who gave only columns, and the cautions."""
    choices, request, rows = trials.choices, trials.request, trials.rows
    family = request.family
    is_family_free = not (choices.given & {"family", "link"} or request.roles.offset)
    if is_family_free and spreads_with_its_mean(panel):
        family = choose_family("quasipoisson", None)
        logger.info("Chose family quasipoisson, since larger series vary more.")
    is_least_squares = family.family.name == "gaussian" and family.additive
    may_be_serial = is_least_squares and not request.roles.weight and choices["solver"] == "newton"
    covariates = [quote(each) for each in columns_in(rows, choices, "covariateCols")]
    holidays, cautions = holidays_of(
        str(panel.time), panel.time_kind, timetable.step, choices["holidays"]
    )
    text = formula_for(panel, [*covariates, *holidays], may_be_serial=may_be_serial)
    logger.info("Chose %s", text)
    return replace(
        labelled_request(choices, text, rows.sparkSession, rows), family=family
    ), cautions


def _checked_horizon(
    trials: TrialRows, panel: Panel, request: Request, timetable: Timetable
) -> Horizon | None:
    """It may have fewer steps than the timetable, if the past is short."""
    known = len(timetable.past)
    if known < _LEAST_STEPS:
        return None
    steps = max(min(len(timetable.future) // 2, known // 4), 1)
    count = _FOLDS if known >= 5 * steps else 1
    sample = _some_series(panel)
    splits = last_stretches(timetable.past, steps=steps, count=count, gap=steps)
    folds = [Fold.in_time(sample, panel.when, split) for split in splits]
    folds = [fold for fold in folds if not fold.training.isEmpty()]
    fits = [trials.fit(fold.training, request, sweeps=_TRIAL_SWEEPS) for fold in folds]
    return calibrated(steps, fits, folds)


def _some_series(panel: Panel) -> DataFrame:
    if panel.scan.rows <= switches.TRIAL_ROWS or not panel.ids:
        return panel.rows
    share = switches.TRIAL_ROWS / panel.scan.rows
    sample = panel.rows.where(is_drawn(F.xxhash64(*panel.ids), share))
    return panel.rows if sample.isEmpty() else sample
