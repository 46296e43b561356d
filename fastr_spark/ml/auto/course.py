"""The course of a fit with `auto` or `horizon`: trials on held-out rows, then all rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark import switches
from fastr_spark.errors import FaStRError, warn
from fastr_spark.formula.syntax import quote
from fastr_spark.formula.terms import SEASON, TREND, Formula, Key, Serial, Variable
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkColumns, column
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.log import logger
from fastr_spark.ml.auto.baselines import LEVEL_MEANS, OVERALL_MEAN, rating_baselines
from fastr_spark.ml.auto.candidates import Panel, covariate_terms, for_forecasts, for_ratings
from fastr_spark.ml.auto.choice import Fold, choose
from fastr_spark.ml.auto.horizon import holiday_term, unchecked_bands
from fastr_spark.ml.auto.stretches import calibrated, last_stretches
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.estimates import Baseline
from fastr_spark.model.families import choose_family
from fastr_spark.model.series import Horizon
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.workspace import release

_CHOSEN, _PLAIN = "chosen terms", "plain shorthand"
_AT_RANDOM, _AT_THE_END = "random rows", "last stretch"
_CLEARLY_WORSE = 1.01
_TRIAL_SWEEPS = 10
_LEAST_USERS, _HASHES = 2000, 1 << 20
_HELD_OUT_ONE_IN, _FOLDS, _LEAST_STEPS = 10, 2, 6


@dataclass
class Course:
    scan: Scan
    request: Request
    """With the shorthand, that of equation 4."""
    with_formula: Callable[[str], Request]
    fit: Callable[[DataFrame, Request, bool], Fitted]
    """Its last argument says whether the fit is a trial."""
    covariates: Sequence[str] = ()
    holidays: str | None = None

    @cached_property
    def rows(self) -> DataFrame:
        return files.gathered(self.scan.snapshot.frame, self.scan.rows)

    def _panel(self, keys: list[str], time: str | None) -> Panel:
        source = SparkColumns(self.rows, self.request.time_zone, self.request.formula.derived)
        return Panel(source, self.scan, self.request.roles.label, keys, time)

    @contextmanager
    def _trials(self) -> Iterator[list[Fitted]]:
        made: list[Fitted] = []
        try:
            yield made
        finally:
            for each in made:
                release(each.folder.parent)

    def _trial(self, rows: DataFrame, request: Request, made: list[Fitted]) -> Fitted:
        sweeps = min(request.settings.max_iter, _TRIAL_SWEEPS)
        settings = replace(request.settings, max_iter=sweeps)
        made.append(self.fit(rows, replace(request, settings=settings), True))
        return made[-1]

    def ratings(self, keys: list[str], time: str | None, implicit: bool) -> Fitted:
        with self._trials() as made:

            def trial(text: str, rows: DataFrame) -> Fitted:
                return self._trial(rows, self.with_formula(text), made)

            panel = self._panel(keys, time)
            further = covariate_terms(panel, self.covariates)
            if time and (
                holidays := holiday_term(Variable(time), panel.kind, 0, self.holidays, [])
            ):
                further.append(holidays)
            candidates = for_ratings(panel, implicit, further)
            # Spark 3.5 allows no * in a filter.
            row = F.struct(*map(column, self.rows.columns))
            draw = F.xxhash64(row, F.lit(self.request.settings.seed + 1))
            held = F.pmod(draw, F.lit(_HELD_OUT_ONE_IN)) == 0
            tried = _some_users(panel, self.rows)
            fold = Fold(tried.where(~held), tried.where(held))
            choice, plain = choose(trial, candidates, [fold]), candidates[0]
            alone = trial(plain.start, fold.training) if plain.optional else choice.first[0]
            models = {_CHOSEN: (choice.fits[0], choice.dropped), _PLAIN: (alone, [])}
            found = rating_baselines(self.request, keys, fold, _AT_RANDOM, models)
            if time and (last := _last_rows(panel, tried)):
                texts = {_CHOSEN: choice.text, _PLAIN: plain.start}
                fits = {text: trial(text, last.training) for text in dict.fromkeys(texts.values())}
                models = {name: (fits[text], []) for name, text in texts.items()}
                found += rating_baselines(self.request, keys, last, _AT_THE_END, models)
            kept = _better_overall(found)
            if kept == _PLAIN:
                logger.info(
                    "Those terms did harm on the last stretch of time. Chose %s", plain.start
                )
            fitted = self.fit(
                self.rows, self.with_formula(plain.start if kept == _PLAIN else choice.text), False
            )
        fitted = replace(fitted, estimates=replace(fitted.estimates, baselines=tuple(found)))
        return _cautioned(fitted, caution) if (caution := _behind_a_rival(found, kept)) else fitted

    def forecasts(
        self, horizon: str | float, along: Serial, chooses_terms: bool, chooses_family: bool
    ) -> Fitted:
        family, keys = self.request.family, [each.column for each in along.key]
        with self._trials() as made:
            panel = self._panel(keys, along.time.column)
            timetable, cautions = panel.timetable(horizon)
            steps, known = len(timetable.future) // 2, len(timetable.past)
            if chooses_family and panel.spreads_with_its_mean():
                family = choose_family("quasipoisson", None)
                logger.info("Chose family quasipoisson, since larger series vary more.")

            def request(text: str) -> Request:
                own = replace(self.with_formula(text), family=family, along=along)
                return replace(own, validation_fraction=own.validation_fraction or 0.0)

            plain = family.family.name == "gaussian" and family.additive
            plain &= not self.request.roles.weight and self.request.settings.solver == "newton"
            text, found = self.request.text, None
            if chooses_terms:
                holidays = holiday_term(
                    along.time, panel.kind, timetable.step, self.holidays, cautions
                )
                text = for_forecasts(
                    panel, plain, [*map(quote, self.covariates), *filter(None, [holidays])]
                )
                logger.info("Chose %s", text)
            if known >= _LEAST_STEPS:
                tried = max(min(steps, known // 4), 1)
                count = _FOLDS if known >= 5 * tried else 1
                folds = last_stretches(_sample(panel), panel.when, timetable.past, tried, count)
                folds = [each for each in folds if not each.training.isEmpty()]
                fits = [self._trial(each.training, request(text), made) for each in folds]
                found = calibrated(tried, fits, folds)
            fitted = self.fit(self.rows, request(text), False)
        if not found or found.steps < steps:
            cautions.append(unchecked_bands(steps, found.steps if found else 0))
        fitted = reduce(_cautioned, cautions, fitted)
        assert fitted.spec.series is not None
        times = tuple(timetable.future[:steps].tolist())
        series = replace(
            fitted.spec.series, horizon=replace(found or Horizon(steps), steps=steps, times=times)
        )
        return replace(fitted, spec=replace(fitted.spec, series=series))


def _sample(panel: Panel) -> DataFrame:
    """Whole series, for trials."""
    count = panel.rows.count()
    if count <= switches.TRIAL_ROWS or not panel.ids:
        return panel.rows
    sample = panel.rows.where(F.pmod(F.xxhash64(*panel.ids), F.lit(count)) < switches.TRIAL_ROWS)
    return panel.rows if sample.isEmpty() else sample


def _some_users(panel: Panel, rows: DataFrame) -> DataFrame:
    """Each with all their rows, for trials. Enough of them stay to show what users share."""
    if panel.scan.rows <= switches.TRIAL_ROWS:
        return rows
    count, users = panel.count_distinct(panel.ids[:1])
    share = max(switches.TRIAL_ROWS / max(count, 1), _LEAST_USERS / max(users, 1))
    return rows.where(F.pmod(F.xxhash64(panel.ids[0]), F.lit(_HASHES)) < share * _HASHES)


def _last_rows(panel: Panel, rows: DataFrame) -> Fold | None:
    """Holds out the latest tenth, unless all rows have one time."""
    start = panel.rows.agg(F.percentile_approx(panel.when, 1 - 1 / _HELD_OUT_ONE_IN)).collect()[0][
        0
    ]
    first, last = panel.span
    if first == last:
        return None
    is_late = panel.when > start if start < last else panel.when == last
    return Fold(rows.where(~is_late), rows.where(is_late))


def _better_overall(found: list[Baseline]) -> str:
    """The chosen terms stay unless they lose more on later rows than they gain on random ones."""
    chosen, plain = ([each.score for each in found if each.method == n] for n in (_CHOSEN, _PLAIN))
    return _PLAIN if len(chosen) > 1 and math.prod(plain) < math.prod(chosen) else _CHOSEN


def _behind_a_rival(found: list[Baseline], kept: str) -> str | None:
    scores = {each.method: each.score for each in found if each.held_out == _AT_THE_END}
    rival = min((LEVEL_MEANS, OVERALL_MEAN), key=lambda name: scores.get(name, math.inf))
    if not scores or scores[kept] <= _CLEARLY_WORSE * scores[rival]:
        return None
    return (
        "On the last tenth of the rows, a fit to the earlier ones had an RMSE of "
        f"{scores[kept]:.4g}, and the {rival} had {scores[rival]:.4g}. So this model suits its own "
        "time better than the future. To predict later rows, leave timeCol out, or use horizon. "
        "See summary.baselines."
    )


def _cautioned(fitted: Fitted, caution: str) -> Fitted:
    warn(caution)
    cautions = (*fitted.estimates.cautions, caution)
    return replace(fitted, estimates=replace(fitted.estimates, cautions=cautions))


def serial_of(formula: Formula, source: SparkColumns, time: str | None) -> Serial:
    """What a formula forecasts: its `ar1`'s series, or else its keys' along its time."""
    if formula.serial:
        time, key = formula.serial.time.column, formula.serial.key
    else:
        margins = [each for term in formula.terms for each in term.shape.margins]
        times = [each for each in margins if each.spline in (TREND, SEASON)]
        times += [
            e
            for e in margins
            if not e.variable.computed and source.kind(e.variable.column) in TIME_KINDS
        ]
        time = time or (times[0].variable.column if times else None)
        parts = dict.fromkeys(each for key in formula.keys for each in key)
        key = tuple(e for e in parts if not (e.helper or e.computed or e.column == time))
    if not time or time in formula.derived:
        raise FaStRError(
            "horizon needs a time column. Put trend(t), season(t) or ar1(t) of a plain column in "
            "the formula, or give timeCol."
        )
    return Serial(Variable(time), key if formula.serial else _lasting(source, key, Variable(time)))


def _lasting(source: SparkColumns, key: Key, time: Variable) -> Key:
    """Without the parts that change along a series, such as a column of weekdays."""

    def distinct(*parts: Variable) -> Column:
        return F.count_distinct(F.xxhash64(F.lit(0), *map(source.key, parts)))

    for part in reversed(key):
        others = tuple(each for each in key if each != part)
        groups = key, others, (*key, time), (*others, time)
        series, fewer, rows, merged = source.frame.agg(
            *(distinct(*each) for each in groups)
        ).collect()[0]
        if fewer < series and merged == rows:
            key = others
    return key
