"""The peers. Each takes labels as (series, times), with NaN for gaps, and gives (series, steps)."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.forecasting.panels import Panel

_MOST_TRAINING_ROWS, _LONGEST_PAST = 120_000, 1500


def wide(rows: pd.DataFrame, column: str = "y") -> np.ndarray:
    values = np.full((rows["series"].max() + 1, rows["n"].max() + 1), np.nan)
    values[rows["series"], rows["n"]] = rows[column]
    return values


def _filled(labels: np.ndarray) -> np.ndarray:
    return pd.DataFrame(labels).ffill(axis=1).to_numpy()


def naive(labels: np.ndarray, panel: Panel, times: pd.DatetimeIndex) -> np.ndarray:
    end, period = labels.shape[1], panel.period
    phases = [_filled(labels[:, (end + n) % period :: period])[:, -1] for n in range(panel.steps)]
    found = np.column_stack(phases)
    return np.where(np.isnan(found), _filled(labels)[:, -1:], found)


def _one_by_one(name: str, labels: np.ndarray, panel: Panel, times: pd.DatetimeIndex) -> np.ndarray:
    """statsforecast's. Its ETS takes no season of over 24 steps, so a longer one goes to MSTL."""
    from statsforecast import models

    found = naive(labels, panel, times)
    for series, row in enumerate(_filled(labels)[:, -_LONGEST_PAST:]):
        if len(values := row[~np.isnan(row)]) >= 10 and values.std() > 0:
            model: Any = getattr(models, name)(season_length=panel.period)
            if name == "AutoETS" and 24 < panel.period < len(values) / 2:
                model = models.MSTL(season_length=panel.period)
            with warnings.catch_warnings(action="ignore"):
                found[series] = model.forecast(values, panel.steps)["mean"]
    return found


def boosted(
    labels: np.ndarray, panel: Panel, times: pd.DatetimeIndex, covariates: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """The mean of two models for all series. A row is a series, an origin and a step ahead.
    Its label and lags are divided by the series's recent mean.

    Each of the `covariates` is (series, past and future times). It enters as it is, and as its
    distance from its own recent mean.
    """
    import lightgbm

    (count, end), period, random = labels.shape, panel.period, np.random.default_rng(0)
    spans = sorted({3, 12, max(period, 4), max(2 * period, 8), max(4 * period, 24)})
    means = {n: _filled(pd.DataFrame(labels.T).rolling(n, 1).mean().to_numpy().T) for n in spans}
    size = _filled(pd.DataFrame(np.abs(labels.T)).rolling(max(period, 12), 1).mean().to_numpy().T)
    size = np.maximum(size, 0.2 * np.nanmean(np.abs(labels), axis=1, keepdims=True) + 1e-9)
    # No more of it than the step needs, or the trees would learn single dates by heart.
    is_daily = np.median(np.diff(times.to_numpy())) < np.timedelta64(2, "D")
    calendar = np.column_stack([times.dayofweek, times.hour] if is_daily else [times.month])

    recent = [
        pd.DataFrame(each.T).rolling(max(period, 12), 1).mean().to_numpy().T for each in covariates
    ]

    def features(series: np.ndarray, origin: np.ndarray, step: np.ndarray) -> np.ndarray:
        at_phase = origin + step - period * -(-step // period)
        places = [origin - n for n in range(12)] + [at_phase - period * n for n in range(4)]
        lags = [np.where(each >= 0, labels[series, np.maximum(each, 0)], np.nan) for each in places]
        lags += [each[series, origin] for each in means.values()]
        scaled = np.column_stack(lags) / size[series, origin, None]
        with warnings.catch_warnings(action="ignore"):
            usual = np.nanmedian(scaled[:, 12:16], axis=1)
        usual = np.where(np.isnan(usual), 1, usual)
        planned = [each[series, origin + step] for each in covariates]
        planned += [now - mean[series, origin] for now, mean in zip(planned, recent, strict=True)]
        return np.column_stack([scaled, step, calendar[origin + step], *planned, usual])

    shape = count, end, panel.steps
    cells = random.choice(np.prod(shape), min(np.prod(shape), 2 * _MOST_TRAINING_ROWS), False)
    series, target, step = np.unravel_index(cells, shape)
    origin = target - step - 1
    known = (origin >= 2) & ~np.isnan(labels[series, target] + size[series, origin - 2])
    series, origin, target = (
        each[known][:_MOST_TRAINING_ROWS] for each in (series, origin, target)
    )
    scale = size[series, origin]
    table, scaled = features(series, origin, target - origin), labels[series, target] / scale
    series, step = np.indices((count, panel.steps)).reshape(2, -1)
    future = features(series, np.full(len(step), end - 1), step + 1)
    loss, weights = ("l2", scale**2) if panel.is_intermittent else ("l1", None)
    settings = {"objective": loss, "learning_rate": 0.1, "num_threads": 1, "verbose": -1}
    found = []
    # One model learns the label, and the other how far it lies from the usual one at its phase.
    for share in (0, 1):
        rows = lightgbm.Dataset(table, scaled - share * table[:, -1], weight=weights)
        found.append(lightgbm.train(settings, rows, 200).predict(future) + share * future[:, -1])
    return np.mean(found, axis=0).reshape(count, panel.steps) * size[:, -1:]


PEERS = {
    "LightGBM": boosted,
    "AutoETS": partial(_one_by_one, "AutoETS"),
    "Theta": partial(_one_by_one, "Theta"),
    "naive": naive,
}


def forecasts(panel: Panel, past: pd.DataFrame, future: pd.DataFrame, file: Path) -> pd.DataFrame:
    """A column for each peer, on the rows of `future`. They are kept in `file`."""
    if not file.exists():
        times = pd.DatetimeIndex(pd.concat([past, future]).groupby("n")["t"].first())
        labels, cells = wide(past), (future["series"], future["n"] - past["n"].max() - 1)
        found = {name: peer(labels, panel, times)[cells] for name, peer in PEERS.items()}
        pd.DataFrame(found, future.index).to_parquet(file)
    return pd.read_parquet(file)
