"""A block's series, each taken apart into its level, seasons and covariates' effects."""

from dataclasses import dataclass, replace

import numpy as np

from fastr_spark.holdout.rivals import naive_forecast
from fastr_spark.model.arrays import Array
from fastr_spark.train.series import outliers
from fastr_spark.train.series.covariates.closures import find_closures
from fastr_spark.train.series.covariates.fit import CovariateFit, Responses
from fastr_spark.train.series.design import Block, Design
from fastr_spark.train.series.levels import Levels, fit_levels
from fastr_spark.train.series.parts import COVARIATES, LEAST_LEVEL, Parts
from fastr_spark.train.series.pool import Pool
from fastr_spark.train.series.seasons import fit_season
from fastr_spark.train.series.waves import Waves

_FIRST_STEPS, _ROUNDS = 2, 2
_LEAST_WAVE = 0.01


@dataclass(frozen=True)
class Decomposition:
    """In units of each series's `size`, which is (series, 1)."""

    design: Design
    size: Array
    levels: Levels
    seasons: list[Array]
    """Each (series, knots)."""
    responses: Responses
    outliers: Array
    """(series, times)."""
    is_intermittent: Array
    plain: Array
    """(series, times): the labels without outliers and the covariates' effects, or NaN."""

    def forecast(self, covariates: Array) -> Array:
        """(series, steps) in the label's units, for `covariates` (covariates, series, steps)."""
        start, steps = self.plain.shape[1], covariates.shape[2]
        return self.forecast_at(
            self.responses.effect(self.design, covariates, slice(start, start + steps))
        )

    def forecast_at(self, effect: Array) -> Array:
        """The same for the covariates' `effect` (series, steps)."""
        start, steps, found = self.plain.shape[1], effect.shape[1], effect
        for cycle, values in zip(self.design.cycles, self.seasons, strict=True):
            found = self.design.combine(found, cycle.at(values, slice(start, start + steps)))
        return self.size * self.design.combine(self.levels.path[:, :steps], found)

    def leaning(self, period: int, shares: Array) -> "Decomposition":
        """Moved by `shares` (series,) towards the naive forecast, which repeats the last `period`
        steps. Their pattern goes into the longest season that has a knot for each step."""
        design, shares, times = self.design, shares[:, None], self.plain.shape[1]
        naive = naive_forecast(self.plain, period=period, steps=period)
        seasons = list(self.seasons)
        path = (1 - shares) * self.levels.path + shares * naive.mean(axis=1, keepdims=True)
        path = np.maximum(path, LEAST_LEVEL) if design.multiplies else path
        hosts = [n for n in design.exact_cycles if round(design.cycles[n].steps) <= times]
        if hosts:
            host = design.cycles[hosts[-1]]
            turn, others = slice(times - round(host.steps), times), np.array(design.neutral)
            for number, cycle in enumerate(design.cycles):
                if number != hosts[-1]:
                    others = design.combine(others, cycle.at(seasons[number], turn))
            own = host.at(seasons[hosts[-1]], turn)
            steps = np.arange(own.shape[1])
            before, after = (
                each[:, steps[: design.horizon]].mean(axis=1, keepdims=True)
                for each in (self.levels.path, path)
            )
            mixed = (1 - shares) * design.combine(design.combine(before, others), own)
            mixed += shares * naive[:, steps % period]
            change = design.remove(mixed, design.combine(after, others)) - own
            by_knot = host.by_knot(turn)
            moved = seasons[hosts[-1]] + change @ by_knot / np.maximum(by_knot.sum(axis=0), 1e-9)
            seasons[hosts[-1]] = np.maximum(moved, LEAST_LEVEL) if design.multiplies else moved
        return replace(self, seasons=seasons, levels=replace(self.levels, path=path))


def decompose(block: Block, design: Design, pool: Pool) -> tuple[Decomposition, CovariateFit]:
    """The covariates' fit comes apart, since it is large and only the last one is read off."""
    closures = find_closures(block, design, pool)
    parts = Parts(closures.block, design)
    covariates = CovariateFit(parts, closures.states, pool)
    if design.wave is None:
        seasons, are_wild = _fit_effects(parts, covariates, pool)
        levels = fit_levels(parts, pool)
    else:
        seasons, are_wild, levels = _under_waves(parts, covariates, design.wave, pool)
    given = np.where(are_wild, parts.labels, parts.given)
    if (effect := parts.effects[COVARIATES]) is not None:
        given = design.remove(given, effect)
    plain = np.where(parts.known, given, np.nan)
    found = Decomposition(
        design,
        parts.size,
        levels,
        seasons,
        covariates.responses,
        are_wild,
        parts.is_intermittent,
        plain,
    )
    return found, covariates


def _fit_effects(parts: Parts, covariates: CovariateFit, pool: Pool) -> tuple[list[Array], Array]:
    """Returns the seasons and the outliers."""
    design, numbers = parts.design, range(len(parts.design.cycles))
    if design.forms:  # A year's season that came first would take single promotions for its own.
        outliers.start_seasons(parts, design.short_cycles, pool)
        for _ in range(_FIRST_STEPS):
            covariates.step()
    outliers.start_seasons(parts, numbers, pool)
    are_wild = outliers.tame(parts)
    for turn in range(_ROUNDS if len(numbers) > 1 or design.forms else 1):
        seasons = [fit_season(parts, n, pool, f"season{n}/{turn}") for n in numbers]
        covariates.step()
    return seasons, are_wild


def _under_waves(
    parts: Parts, covariates: CovariateFit, total: Array, pool: Pool
) -> tuple[list[Array], Array, Levels]:
    """The filters follow each series's share of the total. What the waves differ from their usual
    season then goes into the levels."""
    (cycle,), steps = parts.design.cycles, 2 * parts.design.horizon
    waves = Waves(total[: parts.times], cycle)
    course = np.maximum(np.append(waves.past, waves.forecast(steps)), _LEAST_WAVE)
    parts.effects[0] = np.tile(course[: parts.times], (len(parts.labels), 1))
    for _ in range(_FIRST_STEPS):
        covariates.step()
    are_wild = outliers.tame(parts)
    shares = fit_levels(parts, pool)
    season = np.maximum(waves.usual, _LEAST_WAVE)[None]
    past, ahead = np.split(course / cycle.at(season, slice(len(course)))[0], [parts.times])
    levels = replace(
        shares, past=shares.past * past, path=np.maximum(shares.path * ahead, LEAST_LEVEL)
    )
    return [season.repeat(len(parts.labels), axis=0)], are_wild, levels
