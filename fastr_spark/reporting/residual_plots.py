"""Figures of the residuals. The driver gets a bounded sample, and sums for the calibration."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy import special

from fastr_spark.model.arrays import LABEL, OFFSET, WEIGHT, Array
from fastr_spark.model.families.base import TRIALS
from fastr_spark.model.families.counts import Binomial
from fastr_spark.model.predictor import Predictor
from fastr_spark.reporting.diagnostics import time_axes
from fastr_spark.reporting.plots import BLUE, ORANGE, label_axis, literal, new_figure
from fastr_spark.scoring.residuals import labelled, residual
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.fitted import Fitted

_MOST_POINTS, _TREND_BINS = 4000, 20
_CHANCE_EDGES = special.expit(np.linspace(-8, 8, 321))


def residual_figures(
    fitted: Fitted, frame: DataFrame, time: str | None, excluded: frozenset[str]
) -> dict[str, Figure]:
    scorer = Scorer(fitted, frame, excluded=excluded)

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Array]:
        mean = predictor.distribution(given.get(OFFSET)).mean
        return {"z": residual("quantile", predictor, given), "mean": mean}

    scored = scorer.apply(compute, dict.fromkeys(("z", "mean"), "double"), labelled(scorer))
    axes = list(time_axes(scorer, time).items())[:1]
    columns = scored.select(scorer.result("z"), scorer.result("mean"), *(each for _, each in axes))
    rows = columns.toDF(*"abc"[: 2 + len(axes)]).dropna().orderBy(F.rand(2)).limit(_MOST_POINTS)
    z, mean, *times = np.array(rows.collect(), float).reshape(-1, 2 + len(axes)).T
    figures = {"QQ plot of the residuals": _qq(z)}
    figures["Residuals against fitted values"] = figure = new_figure(
        "Residuals against fitted values"
    )
    _cloud(figure.subplots(), mean, z).set_xlabel("fitted value")
    for (name, _), values in zip(axes, times, strict=True):
        figures[f"Residuals against {name}"] = figure = new_figure(f"Residuals against {name}")
        panel, column = figure.subplots(), name.strip("`").replace("``", "`")
        _cloud(panel, label_axis(panel.xaxis, literal(name), scorer.source.kind(column), values), z)
    if isinstance(fitted.spec.response.family, Binomial):
        figures["Calibration"] = _calibration(scorer)
    return figures


def _qq(z: Array) -> Figure:
    figure = new_figure("QQ plot of the residuals")
    axes, expected = figure.subplots(), special.ndtri((np.arange(len(z)) + 0.5) / len(z))
    axes.scatter(expected, np.sort(z), s=8, color=BLUE, linewidths=0)
    axes.axline((0, 0), slope=1, color=ORANGE, linewidth=1)
    axes.set(xlabel="quantile under the model", ylabel="quantile residual")
    return figure


def _cloud(axes: Axes, x: Array, z: Array) -> Axes:
    axes.scatter(x, z, s=6, alpha=0.35, color=BLUE, linewidths=0)
    bins = np.array_split(np.argsort(x), min(_TREND_BINS, len(x) // 10 + 1))
    axes.plot(
        *np.array([(x[b].mean(), z[b].mean()) for b in bins]).T, color=ORANGE, label="local mean"
    )
    axes.axhline(0, color="grey", linewidth=0.6)
    axes.set_ylabel("quantile residual")
    axes.legend()
    return axes


def _calibration(scorer: Scorer) -> Figure:
    def sums(predictor: Predictor, given: Mapping[str, Any]) -> Array:
        mean = predictor.distribution(given.get(OFFSET)).mean
        label, trials, repeats = (given[n] for n in (LABEL, TRIALS, WEIGHT))
        parts = np.nan_to_num(
            np.array([1 + 0 * mean, mean, label]) * (trials * repeats + 0 * label + 0 * mean)
        )
        bins = np.searchsorted(_CHANCE_EDGES, np.nan_to_num(mean))
        return np.array([np.bincount(bins, each, len(_CHANCE_EDGES) + 1) for each in parts])

    fine = scorer.summed(sums, labelled(scorer))
    tenths = (10 * (fine[0].cumsum() - fine[0] / 2) / fine[0].sum()).astype(int)
    coarse = np.array([np.bincount(tenths, each) for each in fine])
    trials, predicted, observed = coarse[:, coarse[0] > 0]
    predicted, figure = predicted / trials, new_figure("Calibration")
    axes, reach = figure.subplots(), 1.96 * np.sqrt(predicted * (1 - predicted) / trials)
    axes.errorbar(predicted, observed / trials, yerr=reach, fmt="o", color=BLUE)
    axes.axline((predicted[0],) * 2, slope=1, color=ORANGE, linewidth=1)
    axes.set(xlabel="predicted chance, by tenths of the rows", ylabel="observed share")
    return figure
