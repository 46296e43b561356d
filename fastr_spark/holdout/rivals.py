"""The rivals that take no skill, which a model must beat to be worth its fit."""

from typing import Any

import numpy as np

from fastr_spark.model.arrays import Array

LEVEL_MEANS, PAIR_MEANS, OVERALL_MEAN = "level means", "pair means", "overall mean"
POPULARITY, RECENT_POPULARITY, OWN_PAST = "popularity", "recent popularity", "own past"
_DAMPING_ROWS = 3.0


def damped_mean(total: Any, weight: Any) -> Any:
    """A level's mean residual, as if it had a few more rows of 0. It takes Spark's columns too."""
    return total / (weight + _DAMPING_ROWS)


def naive_name(period: int) -> str:
    return "naive" if period == 1 else "seasonal naive"


def naive_forecast(labels: Array, *, period: int, steps: int) -> Array:
    """(series, steps): the last label at each point of the season, or else the last of all.

    `labels` is (series, times), with NaN for a gap.
    """
    padded = np.pad(labels, ((0, 0), (-labels.shape[1] % period, 0)), constant_values=np.nan)
    turn = _last_known(padded.reshape(len(labels), -1, period))
    turn = np.where(np.isnan(turn), _last_known(labels)[:, None], turn)
    return np.nan_to_num(turn)[:, np.arange(steps) % period]


def _last_known(values: Array) -> Array:
    """Along the second axis."""
    latest_first = values[:, ::-1]
    places = np.argmax(~np.isnan(latest_first), axis=1, keepdims=True)
    return np.take_along_axis(latest_first, places, axis=1)[:, 0]
