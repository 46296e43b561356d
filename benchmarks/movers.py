"""`changes` and `avgCurves`: how often their bands hold the truth, and how long they take.

python -m benchmarks.movers [coverage] [speed]
"""

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from benchmarks.common import OUTPUT, quiet_session, seconds, show, verdict
from fastr_spark import FaStR

TERM = "vc(s(t), by=g)"
FORMULA = f"y ~ s(t) + fac(g) + {TERM}"
LEVELS, SEGMENTS, ROWS = 300, 15, 12_000


@dataclass(frozen=True)
class Setting:
    formula: str = FORMULA
    family: str = "gaussian"
    movers: int = LEVELS
    """The others have no curve of their own."""
    has_second_key: bool = False


SETTINGS = {
    "gaussian": Setting(),
    "poisson": Setting(family="poisson"),
    "a crossed key and a covariate": Setting(f"{FORMULA} + x + fac(h)", has_second_key=True),
    "factors": Setting(f"{FORMULA} + x + fac(h) + fz(g, h, dim=2)", has_second_key=True),
    "a tenth moves": Setting(movers=LEVELS // 10),
    "no level moves": Setting(movers=0),
}


class Truth:
    """Levels of unequal size, whose curves are random sums of three cosines with a mean of 0."""

    def __init__(self, setting: Setting, seed: int) -> None:
        random, self.setting = np.random.default_rng(seed), setting
        self.waves = np.zeros((LEVELS, 3))
        if setting.movers:
            waves = random.normal(0, 0.4, (setting.movers, 3))
            self.waves[: setting.movers] = waves - waves.mean(axis=0)
        sizes = random.lognormal(0, 0.6, LEVELS)
        g, h = random.choice(LEVELS, ROWS, p=sizes / sizes.sum()), random.integers(0, 1500, ROWS)
        x = random.normal(size=LEVELS)[g] + random.normal(size=ROWS)
        self.rest = 1 + random.normal(0, 0.5, LEVELS)[g]
        if setting.has_second_key:
            self.rest += 0.3 * x + random.normal(0, 0.4, 1500)[h]
        self.rows = pd.DataFrame({"g": g, "h": h, "x": x, "segment": g % SEGMENTS})
        self.rows["t"] = random.uniform(0, 100, ROWS)
        mean = self.mean(self.rows["t"].to_numpy())
        self.rows["y"] = (
            random.poisson(mean) if setting.family == "poisson" else random.normal(mean, 0.5)
        )

    def own(self, levels: np.ndarray, t: np.ndarray) -> np.ndarray:
        return (self.waves[levels] * np.cos(np.outer(t, [1, 2, 3]) * np.pi / 100)).sum(axis=1)

    def mean(self, t: np.ndarray) -> np.ndarray:
        eta = self.rest + 0.5 * np.sin(t / 25) + self.own(self.rows["g"].to_numpy(), t)
        return np.exp(eta) if self.setting.family == "poisson" else eta


def covered(table: pd.DataFrame, truth: np.ndarray) -> float:
    return float(np.mean((table["lower"] <= truth) & (truth <= table["upper"])))


def one_repeat(spark: SparkSession, setting: Setting, seed: int) -> dict[str, float]:
    truth = Truth(setting, seed)
    truth.rows.to_parquet(file := OUTPUT / "movers.parquet")
    rows = spark.read.parquet(str(file))
    model = FaStR(formula=setting.formula, family=setting.family).fit(rows)
    moves = model.changes(TERM).toPandas()
    levels = moves["level"].astype(int).to_numpy()
    moved = truth.own(levels, moves["end"]) - truth.own(levels, moves["start"])
    is_find = moves["q"] < 0.05
    curves = model.avgCurves(rows, "t", by="segment").toPandas().sort_values(["x", "segment"])
    by_point = (pd.Series(truth.mean(np.full(ROWS, x))) for x in curves["x"].unique())
    means = np.concatenate([each.groupby(truth.rows["segment"]).mean() for each in by_point])
    return {
        "changes": covered(moves, moved),
        "avgCurves": covered(curves, means),
        "finds": is_find.sum(),
        "false share": np.sum(is_find & (moved * moves["estimate"] <= 0)) / max(is_find.sum(), 1),
    }


def coverage(spark: SparkSession, repeats: int) -> None:
    means = {
        name: pd.DataFrame(one_repeat(spark, setting, seed) for seed in range(repeats)).mean()
        for name, setting in SETTINGS.items()
    }
    show("Means over the repeats. A find in the wrong direction is false", pd.DataFrame(means).T)
    for name, line in means.items():
        for method in ("changes", "avgCurves") if SETTINGS[name].movers else ("avgCurves",):
            verdict(f"{name}, {method} covers", line[method], low=0.92, high=0.98)
        verdict(f"{name}, false share of q < 0.05", line["false share"], high=0.05)


def speed(spark: SparkSession, levels: int) -> None:
    rows = spark.range(0, 8 * levels, 1, 8).select(
        (F.col("id") % levels).alias("g"), (100 * F.rand(0)).alias("t")
    )
    own = F.sin("g") + F.cos(F.col("g") * 7) * F.cos(F.col("t") / 30)
    rows = rows.withColumns(
        {"segment": F.col("g") % 100, "y": own + F.sin(F.col("t") / 25) + F.randn(1) / 2}
    )
    rows.write.parquet(path := str(OUTPUT / "many-movers"), mode="overwrite")
    rows, models = spark.read.parquet(path), []

    def computed(table: DataFrame) -> None:
        table.write.save(format="noop", mode="append")

    fit = seconds(lambda: models.append(FaStR(formula=FORMULA).fit(rows)))
    print(f"The fit of {levels:,} levels took {fit:.1f} s.")
    calls = {
        "changes": lambda: computed(models[0].changes(TERM)),
        "avgCurves of 100 segments": lambda: computed(models[0].avgCurves(rows, "t", "segment")),
    }
    for name, call in calls.items():
        verdict(f"{name}, over the fit's time", seconds(call) / fit, high=1)
    each_level = seconds(lambda: computed(models[0].avgCurves(rows, "t", "g")))
    print(f"avgCurves of every level, over the fit's time: {each_level / fit:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["coverage", "speed"])
    parser.add_argument("--repeats", type=int, default=8)
    parser.add_argument("--levels", type=int, default=1_000_000)
    args = parser.parse_args()
    OUTPUT.mkdir(exist_ok=True)
    spark = quiet_session()
    if "coverage" in args.parts:
        coverage(spark, args.repeats)
    if "speed" in args.parts:
        speed(spark, args.levels)


if __name__ == "__main__":
    main()
