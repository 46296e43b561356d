"""The paper's data-generating processes, as Spark DataFrames of any size, with their truth.

Each function returns a `Process`. Its rows have the label `y`, the true linear predictor `eta`,
the true `mean`, and a column `true_...` for each effect.

>>> rows = simulate.movies().spark(spark, 10_000_000)
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from scipy import special

from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.formula.parser import shorthand
from fastr_spark.formula.terms import Variable
from fastr_spark.frames.sessions import use_own_python
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases.b_splines import BSpline
from fastr_spark.model.columns.inputs import WEEKDAYS, Input
from fastr_spark.model.level_noise import level_noise

__all__ = ["Process", "additive", "factorized_smooths", "level_curves", "movies", "phone_study"]

_BLOCK_ROWS = 1 << 16
_Table: TypeAlias = dict[str, Array]
_SPARK_TYPES = {"f": "double", "i": "long", "b": "boolean", "U": "string"}


@dataclass(frozen=True)
class Process:
    """Simulated data with known effects. Rows depend on their number and the seed alone, so any
    cluster makes the same ones."""

    formula: str
    """The model that matches the process."""
    family: str
    seed: int
    draw: Callable[[Array, np.random.Generator], _Table]
    """From row numbers to columns."""

    def _block(self, number: int, rows: int) -> _Table:
        numbers = np.arange(number * _BLOCK_ROWS, min((number + 1) * _BLOCK_ROWS, rows))
        return {"row": numbers} | self.draw(numbers, np.random.default_rng([self.seed, number]))

    def pandas(self, rows: int) -> pd.DataFrame:
        """Make so many rows as a pandas DataFrame, with the true effects beside the label."""
        blocks = [self._block(number, rows) for number in range(-(-rows // _BLOCK_ROWS))]
        return pd.concat(map(pd.DataFrame, blocks), ignore_index=True)

    def spark(self, spark: SparkSession, rows: int) -> DataFrame:
        """Make the same rows as a Spark DataFrame, on the executors."""
        use_own_python(spark)
        kinds = {name: values.dtype.kind for name, values in self._block(0, 1).items()}

        def make(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for number in (each for batch in batches for each in batch["id"].to_pylist()):
                yield pa.RecordBatch.from_pydict(self._block(number, rows))

        schema = ", ".join(f"{name} {_SPARK_TYPES[kind]}" for name, kind in kinds.items())
        return spark.range(-(-rows // _BLOCK_ROWS)).mapInArrow(make, schema)


def _finish(
    columns: _Table,
    effects: _Table,
    family: str,
    random: np.random.Generator,
    sd: Array | float = 1.0,
) -> _Table:
    eta = np.sum(list(effects.values()), axis=0)
    share = special.expit(eta)
    draws: dict[str, Callable[[], tuple[Array, Array]]] = {
        "gaussian": lambda: (eta, random.normal(eta, sd)),
        "bernoulli": lambda: (share, random.binomial(1, share)),
        "poisson": lambda: (np.exp(eta), random.poisson(np.exp(eta))),
        "beta": lambda: (share, np.clip(random.beta(10 * share, 10 * (1 - share)), 1e-6, 1 - 1e-6)),
    }
    if family not in draws:
        raise FaStRError(f"The simulator has no family {family!r}. {suggestion(family, draws)}")
    mean, label = draws[family]()
    truth = {f"true_{name}": values for name, values in effects.items()}
    return columns | {"y": label.astype(np.float64), "eta": eta, "mean": mean} | truth


def _normal(levels: Array, width: int, seed: int, purpose: str) -> Array:
    """(rows, width) standard normal numbers that belong to each row's level."""
    distinct, inverse = np.unique(levels, return_inverse=True)
    uniform = level_noise(distinct, width, seed, purpose).astype(np.float64) / 12**0.5 + 0.5
    return special.ndtri(np.clip(uniform, 1e-7, 1 - 1e-7))[inverse]


def _waves(levels: Array, t: Array, width: int, seed: int, purpose: str) -> Array:
    """(rows, width): each level's own smooth curves over [0, 1], with mean 0 and variance 1."""
    amplitudes = np.array([0.8, 0.5, 0.33])
    cosines = 2**0.5 * amplitudes * np.cos(np.pi * np.outer(t, [1, 2, 3]))
    return np.einsum(
        "rwc,rc->rw", _normal(levels, 3 * width, seed, purpose).reshape(-1, width, 3), cosines
    )


_SMOOTHS: list[Callable[[Array], Array]] = [
    lambda x: -((x / 4) ** 5),
    lambda x: np.log(x**2) / 10,
    lambda x: np.sin(3 * x),
    lambda x: np.where(x < 0, 0.1 * np.sin(3 * x) + 1, (1 - 2 * x) / 4),
    lambda x: -x * np.tanh(3 * x) * np.sin(4 * x) / 4,
]
_LEVEL_SMOOTHS: list[Callable[[Array], Array]] = [
    lambda x: np.cos(3 * x),
    lambda x: np.tanh(3 * x),
    lambda x: -((x / 4) ** 3),
    lambda x: np.cos(3 * x - 2) * (-x / 3),
    lambda x: np.exp(x / 2) - 1,
    lambda x: (x / 2) ** 2,
    lambda x: np.sin(x) * np.cos(x),
    lambda x: np.sqrt(np.abs(x)),
    lambda x: -((x / 4) ** 5),
    lambda x: np.log(x**2) / 100,
]


def _level_smooth(levels: Array, x: Array) -> Array:
    return np.choose(levels % len(_LEVEL_SMOOTHS), [curve(x) for curve in _LEVEL_SMOOTHS])


def additive(family: str = "gaussian", seed: int = 0) -> Process:
    """The general study: five smooths, a surface, ten level curves, and 10 by 10 pair effects."""

    def draw(numbers: Array, random: np.random.Generator) -> _Table:
        names = ("x1", "x2", "x3", "x4", "x5", "z1", "z2", "t")
        x = {name: 1 - random.random(len(numbers)) for name in names}
        # Balanced, and each key independent of the others.
        keys = {"i": numbers % 10, "j": numbers // 10 % 10, "u": (numbers + numbers // 100) % 10}
        effects = {f"x{n}": smooth(x[f"x{n}"]) for n, smooth in enumerate(_SMOOTHS, 1)}
        bumps = [
            height * np.exp(-((x["z1"] - a) ** 2) / 0.09 - (x["z2"] - b) ** 2 / 0.16)
            for height, a, b in ((1.2, 0.2, 0.3), (0.8, 0.7, 0.8))
        ]
        effects["surface"] = np.pi**0.3 * 0.4 * (bumps[0] + bumps[1])
        effects["curves"] = _level_smooth(keys["i"], x["t"])
        effects["pairs"] = 0.5 * _normal(10 * keys["j"] + keys["u"], 1, seed, "pairs")[:, 0]
        return _finish(
            x | keys, effects | {"intercept": np.full(len(numbers), -1.0)}, family, random
        )

    smooths = " + ".join(f"s(x{n})" for n in range(1, 6))
    formula = f"y ~ {smooths} + te(z1, z2) + s(t) + fac(i) + vc(s(t), by=i) + fac(j, u)"
    return Process(formula, family, seed, draw)


def factorized_smooths(family: str = "gaussian", dim: int = 3, seed: int = 0) -> Process:
    """4 by 5 levels, with a free curve for each pair in `t1` and one of rank 3 in `t2`.

    `dim` is the rank in the formula; the truth does not change with it.
    """
    axis = Input(Variable("t"), "float")

    def draw(numbers: Array, random: np.random.Generator) -> _Table:
        i, u, (t1, t2) = numbers % 4, numbers // 4 % 5, 1 - random.random((2, len(numbers)))
        a, b = (
            _normal(key, 18, seed, name).reshape(-1, 6, 3) for key, name in ((i, "i"), (u, "u"))
        )
        basis = BSpline(axis, 6).dense({axis.name: t2})
        effects = {
            "free": _level_smooth(5 * i + u, t1),
            "factorized": np.einsum("rl,rld,rld->r", basis, a, b),
        }
        return _finish({"i": i, "u": u, "t1": t1, "t2": t2}, effects, family, random)

    formula = f"y ~ s(t1) + fac(i, u) + vc(s(t1), by=(i, u)) + vf(s(t2), by=(i, u), dim={dim})"
    return Process(formula, family, seed, draw)


def level_curves(levels: int = 400, seed: int = 0) -> Process:
    """The memory study: one smooth curve for each level, under noise of sd 1."""

    def draw(numbers: Array, random: np.random.Generator) -> _Table:
        level, t = numbers % levels, random.random(len(numbers))
        effects = {
            "trend": np.sin(2 * np.pi * t),
            "level": 0.5 * _normal(level, 1, seed, "level")[:, 0],
            "curves": 0.5 * _waves(level, t, 1, seed, "curves")[:, 0],
        }
        return _finish({"level": level, "t": t}, effects, "gaussian", random)

    return Process("y ~ s(t) + fac(level) + vc(s(t), by=level)", "gaussian", seed, draw)


@cache
def _popularity(levels: int, seed: int, purpose: str) -> Array:
    weights = np.exp(_normal(np.arange(levels), 1, seed, purpose)[:, 0])
    return weights.cumsum() / weights.sum()


def movies(users: int = 69_878, items: int = 10_677, seed: int = 0) -> Process:
    """The shape of the paper's Movies data: log-normal popularity, level curves, a static
    interaction of rank 10, a time-varying one of rank 3, and noise of sd 0.7."""

    def draw(numbers: Array, random: np.random.Generator) -> _Table:
        t, keys = random.random(len(numbers)), {}
        effects = {"trend": 3.5 + 0.1 * np.sin(2 * np.pi * t)}
        static = varying = np.ones(())
        for name, levels in (("user", users), ("item", items)):
            key = keys[name] = np.searchsorted(
                _popularity(levels, seed, name)[:-1], random.random(len(t))
            )
            effects[name] = 0.4 * _normal(key, 1, seed, f"{name} effect")[:, 0]
            effects[f"{name}_curves"] = 0.2 * _waves(key, t, 1, seed, f"{name} curves")[:, 0]
            static = static * _normal(key, 10, seed, f"{name} factors")
            varying = varying * _waves(key, t, 3, seed, f"{name} latent curves")
        effects["static"] = 0.5 * static.sum(axis=1) / 10**0.5
        effects["varying"] = 0.25 * varying.sum(axis=1) / 3**0.5
        seconds = (8e8 + 4e8 * t).astype(np.int64)
        return _finish(keys | {"ts": seconds}, effects, "gaussian", random, sd=0.7)

    return Process(shorthand("y", "user", "item", "ts", implicit=False), "gaussian", seed, draw)


def phone_study(users: int = 342, activities: int = 176, days: int = 87, seed: int = 0) -> Process:
    """The case study's shape. Each user has each activity in four windows a day, and
    `users * activities * days * 4` rows are the whole grid; fewer are spread evenly over it."""
    weekdays, windows = np.array(WEEKDAYS), np.array(["00-06", "06-12", "12-18", "18-24"])
    on_mean = np.array([0.1, 0.1, 0.08, 0.05, 0.0, -0.15, -0.05]), np.array([-0.4, 0.1, -0.1, 0.2])
    on_log_sd = np.array([0.0, 0.0, 0.0, 0.05, 0.1, 0.2, 0.15]), np.array([-0.4, 0.0, 0.1, 0.2])
    grid = users * activities * days * 4

    def draw(numbers: Array, random: np.random.Generator) -> _Table:
        # A step that shares no factor with the grid's size visits every cell once.
        stride = next(s for s in count(int(0.618 * grid)) if math.gcd(s, grid) == 1)
        cells = np.unravel_index(numbers * stride % grid, (users, activities, days, 4))
        user, activity, day, window = cells
        weekday, t = (day + 5) % 7, day / max(days - 1, 1)

        def product(a: Array, b: Array, name: str) -> Array:
            return (_normal(a, 3, seed, f"{name} 1") * _normal(b, 3, seed, f"{name} 2")).sum(
                axis=1
            ) / 3**0.5

        latent = _waves(user, t, 3, seed, "user latent") * _waves(
            activity, t, 3, seed, "activity latent"
        )
        effects = {
            "weekday": on_mean[0][weekday],
            "daytime": on_mean[1][window],
            "user": 0.3 * _normal(user, 1, seed, "user")[:, 0],
            "activity": 0.5 * _normal(activity, 1, seed, "activity")[:, 0],
            "user_activity": 0.3 * product(user, activity, "user activity"),
            "user_weekday": 0.1 * product(user, weekday, "user weekday"),
            "user_daytime": 0.15 * product(user, window, "user daytime"),
            "trend": -0.2 * np.exp(-(((t - 0.7) / 0.15) ** 2)),
            "user_curves": 0.15 * _waves(user, t, 1, seed, "user curves")[:, 0],
            "activity_curves": 0.15 * _waves(activity, t, 1, seed, "activity curves")[:, 0],
            "pair_curves": 0.2 * latent.sum(axis=1) / 3**0.5,
        }
        sd = 0.5 * np.exp(on_log_sd[0][weekday] + on_log_sd[1][window])
        columns = {"user": user, "activity": activity, "day": day, "sd": sd}
        columns |= {"weekday": weekdays[weekday], "daytime": windows[window]}
        return _finish(columns, effects, "gaussian", random, sd)

    formula = (
        "y ~ weekday + daytime + fac(user) + fac(activity) + fz(user, activity, dim=3)"
        " + fz(user, weekday, dim=3) + fz(user, daytime, dim=3) + s(day) + vc(s(day), by=user)"
        " + vc(s(day), by=activity) + vf(s(day), by=(user, activity), dim=3);"
        " scale ~ weekday + daytime"
    )
    return Process(formula, "gaussian", seed, draw)
