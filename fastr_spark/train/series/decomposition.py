"""A block's series, each taken apart into its level, seasons and covariates' effects."""

from dataclasses import dataclass, replace

import numpy as np

from fastr_spark.holdout.rivals import naive_forecast
from fastr_spark.model.arrays import Array
from fastr_spark.train.series import outliers
from fastr_spark.train.series.covariates import covariate_effect, fit_covariates, widths
from fastr_spark.train.series.design import Block, Design
from fastr_spark.train.series.levels import Levels, fit_levels
from fastr_spark.train.series.parts import COVARIATES, LEAST_LEVEL, Parts
from fastr_spark.train.series.pool import Pool
from fastr_spark.train.series.seasons import fit_season

_ROUNDS = 2


@dataclass(frozen=True)
class Decomposition:
    """In units of each series's `size`, which is (series, 1)."""

    design: Design
    size: Array
    levels: Levels
    seasons: list[Array]
    """Each (series, knots)."""
    slopes: Array
    outliers: Array
    """(series, times)."""
    is_intermittent: Array
    plain: Array
    """(series, times): the labels without outliers and the covariates' effects, or NaN."""

    def forecast(self, covariates: Array) -> Array:
        """(series, steps) in the label's units, for `covariates` (covariates, series, steps)."""
        start, steps = self.plain.shape[1], covariates.shape[2]
        found = covariate_effect(self.design, self.slopes, covariates)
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


def decompose(block: Block, design: Design, pool: Pool) -> Decomposition:
    parts, numbers = Parts(block, design), range(len(design.cycles))
    slopes = np.zeros((len(block.labels), sum(widths(design))))
    outliers.start_seasons(parts)
    slopes = fit_covariates(parts, slopes, pool, "covariates")
    are_wild = outliers.tame(parts)
    for turn in range(_ROUNDS if len(numbers) > 1 or design.categories else 1):
        seasons = [fit_season(parts, n, pool, f"season{n}/{turn}") for n in numbers]
        slopes = fit_covariates(parts, slopes, pool, f"covariates/{turn}")
    given = np.where(are_wild, parts.labels, parts.given)
    if (effect := parts.effects[COVARIATES]) is not None:
        given = design.remove(given, effect)
    plain, levels = np.where(parts.known, given, np.nan), fit_levels(parts, pool)
    return Decomposition(
        design, parts.size, levels, seasons, slopes, are_wild, parts.is_intermittent, plain
    )
