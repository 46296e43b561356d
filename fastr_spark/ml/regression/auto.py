"""`auto`: trials of further terms on held-out rows, and then a fit to all rows.

The trials leave out the last stretch of time, and two random parts of the earlier rows. One part
chooses the terms. The other and the last stretch, which have no say in that choice, give the scores
that the summary reports. The last stretch also says whether the curves should fade past the end.
"""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from fastr_spark import switches
from fastr_spark.frames import files
from fastr_spark.frames.columns import column
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.frames.scan.repeats import find_repeats
from fastr_spark.holdout.rivals import LEVEL_MEANS, OVERALL_MEAN, PAIR_MEANS
from fastr_spark.holdout.splits import TimeSplit, is_drawn, last_share
from fastr_spark.log import logger
from fastr_spark.ml.drift.gate import Gate
from fastr_spark.ml.panel import Panel
from fastr_spark.ml.param_sets import Choices
from fastr_spark.ml.regression.candidates import Candidate, candidates_for
from fastr_spark.ml.regression.choice import Choice, choose
from fastr_spark.ml.regression.scores import (
    AT_RANDOM,
    AT_THE_END,
    CHOOSING,
    PART,
    TITLES,
    TRAINING,
    faded,
    scores_of_models,
    scores_of_rivals,
)
from fastr_spark.ml.requests import columns_in, labelled_request
from fastr_spark.ml.training import fit_on_workers
from fastr_spark.ml.trials import TrialRows
from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import Baseline
from fastr_spark.storage.fitted import Fitted

_CHOSEN, _PLAIN = "chosen terms", "plain shorthand"
_FADING = "chosen terms with fading curves"
_PERSISTENCES = {_CHOSEN: 1.0, "three quarters": 0.75, "a half": 0.5}
"""One stretch of time is too little to go by for less. On the sets of `benchmarks.crossed`, a half
is never far from the best."""
_AT_THE_END = TITLES[AT_THE_END]
_CHOOSING_SHARE, _REPORTED_SHARE, _LATE_SHARE = 0.1, 0.05, 0.1
_CLEARLY_WORSE = 1.01
_LEAST_USERS = 2000
_TRIAL_SWEEPS = 7
"""On nine real splits, anything from six to ten sweeps led to the same test error."""
_DRAW = "fastr_draw"


def fit_with_chosen_terms(
    rows: DataFrame, request: Request, choices: Choices, gate: Gate | None
) -> Fitted:
    """`request` is that of the plain shorthand."""
    keys = columns_in(rows, choices, "userCol", "itemCol")
    time = next(iter(columns_in(rows, choices, "timeCol")), None)
    covariates = columns_in(rows, choices, "covariateCols")
    with TrialRows.taken(rows, request, choices) as trials:
        panel = trials.panel(keys, time)
        candidates = candidates_for(
            panel, covariates, implicit=choices["implicit"], holidays=choices["holidays"]
        )
        drawn = _with_draws(trials, _some_users(panel), covariates)
        parted = trials.stored(drawn.withColumn(PART, _part(panel)).drop(_DRAW), "trials")
        search = _Search(trials, panel, files.gathered(parted.snapshot.frame, parted.rows))
        texts, persistence, scores = search.run(candidates)
        kept = _better_overall(scores, _FADING if persistence < 1 else _CHOSEN)
        text = texts[_PLAIN if kept == _PLAIN else _CHOSEN]
        if kept == _PLAIN:
            persistence = 1.0
            logger.info("Those terms did harm on the last stretch of time. Chose %s", text)
        fitted = fit_on_workers(trials.rows, search.request(text), choices, gate)
    fitted = faded(fitted, time, persistence)
    fitted = replace(fitted, estimates=replace(fitted.estimates, baselines=tuple(scores)))
    return fitted.with_cautions(_behind_a_rival(scores, kept))


@dataclass(frozen=True)
class _Search:
    trials: TrialRows
    panel: Panel
    rows: DataFrame
    """Those that the trials use, each with its `PART`."""

    def request(self, text: str) -> Request:
        rows = self.trials.rows
        return labelled_request(self.trials.choices, text, rows.sparkSession, rows)

    def run(self, candidates: Sequence[Candidate]) -> tuple[dict[str, str], float, list[Baseline]]:
        """The chosen and the plain formula by their names, the persistence of the first one's
        curves, and the scores of both."""
        training = self.rows.where(F.col(PART) == TRAINING)
        held_out = self.trials.stored(self.rows.where(F.col(PART) != TRAINING), "held-out")
        # The rivals are mostly a wait for Spark, so they go on beside the fits.
        with ThreadPoolExecutor(1) as pool:
            rivals = pool.submit(scores_of_rivals, self.rows, self.trials.request, self.panel.keys)
            fits = [self._trial(each.text, training) for each in candidates]
            choice = choose(candidates, fits, held_out)
            persistence, of_chosen = self._scores_of(choice, held_out)
            plain = (
                self._trial(candidates[0].start, training) if candidates[0].optional else fits[0]
            )
        scores = [*of_chosen, *scores_of_models({_PLAIN: plain}, held_out), *rivals.result()]
        scores.sort(key=lambda each: each.held_out == _AT_THE_END)
        return {_CHOSEN: choice.text, _PLAIN: candidates[0].start}, persistence, scores

    def _scores_of(self, choice: Choice, held_out: Scan) -> tuple[float, list[Baseline]]:
        """With the persistence that suits the last stretch best, and its scores if that is new."""
        models = {n: faded(choice.fitted, self.panel.time, p) for n, p in _PERSISTENCES.items()}
        scores = scores_of_models(models, held_out, choice.dropped)
        late = {each.method: each.score for each in scores if each.held_out == _AT_THE_END}
        best = min(late, key=late.__getitem__, default=_CHOSEN)
        names = {best: _FADING, _CHOSEN: _CHOSEN}
        return _PERSISTENCES[best], [
            replace(e, method=names[e.method]) for e in scores if e.method in names
        ]

    def _trial(self, text: str, rows: DataFrame) -> Fitted:
        return self.trials.fit(rows, self.request(text), sweeps=_TRIAL_SWEEPS)


def _some_users(panel: Panel) -> DataFrame:
    """Each with all their rows, for trials. Enough of them stay to show what users share."""
    rows = panel.source.frame
    if panel.scan.rows <= switches.TRIAL_ROWS:
        return rows
    count, users = panel.count_distinct(panel.ids[:1])
    share = max(switches.TRIAL_ROWS / max(count, 1), _LEAST_USERS / max(users, 1))
    return rows.where(is_drawn(F.xxhash64(panel.ids[0]), share))


def _with_draws(trials: TrialRows, rows: DataFrame, covariates: Sequence[str]) -> DataFrame:
    """A row's draw follows from its content, so copies of one row stay together.

    Rows that are equal by chance are told apart. Else a cell's ones would be held out whenever
    its zeros are trained on, and a model would lose for knowing the cell.
    """
    request = replace(trials.request, needed=tuple(covariates))
    content = F.struct(*map(column, rows.columns))  # Spark 3.5 allows no * here.
    draw: Column = F.xxhash64(content, F.lit(request.settings.seed + 1))
    if trials.scan.rows and find_repeats(trials.scan, request).are_by_chance:
        draw = F.xxhash64(draw, F.row_number().over(Window.partitionBy(draw).orderBy(draw)))
    return rows.withColumn(_DRAW, draw)


def _part(panel: Panel) -> Column:
    """It is null for a row without a time."""
    early = (
        F.when(is_drawn(F.col(_DRAW), _CHOOSING_SHARE), CHOOSING)
        .when(is_drawn(F.col(_DRAW), _CHOOSING_SHARE + _REPORTED_SHARE), AT_RANDOM)
        .otherwise(TRAINING)
    )
    if not (late := _last_stretch(panel)):
        return early
    is_early = late.trains_on(panel.when)
    return F.when(is_early, early).when(~is_early, AT_THE_END)


def _last_stretch(panel: Panel) -> TimeSplit | None:
    if not panel.time or panel.span[0] == panel.span[1]:
        return None

    def quantiles(shares: Array) -> Array:
        times = F.percentile_approx(panel.when, shares.tolist())
        return np.array(panel.rows.agg(times).collect()[0][0])

    last = panel.span[1]
    return last_share(_LATE_SHARE, quantiles=quantiles, last=last, resolution=math.ulp(last))


def _better_overall(scores: Sequence[Baseline], name: str) -> str:
    """The chosen terms stay unless they lose more on later rows than they gain on random ones."""
    chosen = [each.score for each in scores if each.method == name]
    plain = [each.score for each in scores if each.method == _PLAIN]
    return _PLAIN if len(chosen) > 1 and math.prod(plain) < math.prod(chosen) else name


def _behind_a_rival(scores: Sequence[Baseline], kept: str) -> list[str]:
    late = {each.method: each.score for each in scores if each.held_out == _AT_THE_END}
    rival = min((LEVEL_MEANS, PAIR_MEANS, OVERALL_MEAN), key=lambda name: late.get(name, math.inf))
    if not late or late[kept] <= _CLEARLY_WORSE * late[rival]:
        return []
    return [
        "On the last tenth of the rows, a fit to the earlier ones had an RMSE of "
        f"{late[kept]:.4g}, and the {rival} had {late[rival]:.4g}. So this model suits its own "
        "time better than the future. To predict later rows, leave timeCol out, or use horizon. "
        "See summary.baselines."
    ]
