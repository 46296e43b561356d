"""Averages and their errors, against the delta method on the whole posterior of all weights."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fastr_spark import FaStR, FaStRError, FaStRModel, FitWarning, switches
from fastr_spark.reporting.averages import steps
from tests.frames import command, to_pandas, to_spark
from tests.posterior import DensePosterior

CURVES = "y ~ x + s(t, lam=5) + fac(g, lam=0.5) + vc(s(t), by=g, lam=2)"
KNOWN_NOISE = "gaussian(scale=0.5)"


def rows_of(count=1500, levels=30):
    random = np.random.default_rng(0)
    g, h = (levels * random.random(count) ** 1.5).astype(int), random.integers(0, 40, count)
    x, t = random.normal(size=levels)[g] + random.normal(size=count), random.uniform(0, 9, count)
    eta = 0.3 * x + random.normal(size=levels)[g] * np.cos(t / 4) + random.normal(0, 0.5, 40)[h]
    rows = pd.DataFrame({"g": g, "h": h, "x": x, "t": t, "y": random.normal(eta, 0.5)})
    return rows.assign(segment=g % 3, part=h % 2, count=random.poisson(np.exp(eta / 2 + 1)))


ROWS = rows_of()
CROSSED = "y ~ x + fac(g, lam=0.5) + fac(h, lam=1)"
SHARDED = {"REPLICATED_WEIGHTS": 0}
# The formula, the switches, and by how much an error may be too small and too large.
MODELS = {
    "one sharded key": (CURVES, {}, 0.999, 1.001),
    "joined keys": (CROSSED, {}, 0.999, 1.001),
    "a joined and a sharded key": (f"{CURVES} + fac(h, lam=1)", {}, 0.999, 1.001),
    "no stored couplings": (CURVES, {"COUPLING_NUMBERS": 0}, 0.98, 1.4),
    "crossed sharded keys": (CROSSED, SHARDED, 0.95, 1.05),
    "nested sharded keys": ("y ~ x + fac(g, lam=0.5) + fac(g, part, lam=1)", SHARDED, 0.9, 1.1),
    "fixed effects": ("y ~ x | g + h", {}, 0.95, 1.05),
}
OFTEN = ("one sharded key", "joined keys")


@pytest.mark.parametrize(
    "name", [n if n in OFTEN else pytest.param(n, marks=pytest.mark.slow) for n in MODELS]
)
def test_the_error_of_a_groups_mean_is_the_delta_methods(spark, monkeypatch, name):
    formula, moved, least, most = MODELS[name]
    for switch, value in moved.items():
        monkeypatch.setattr(switches, switch, value)
    frame = to_spark(spark, ROWS)
    model = FaStR(formula=formula, family=KNOWN_NOISE).fit(frame)
    posterior, some = DensePosterior(model, ROWS), ROWS[ROWS["x"] > 0]
    for rows, by in ((ROWS, "segment"), (some, "part")):
        found = model.avgPredictions(to_spark(spark, rows), by)
        estimate, se = np.transpose([posterior.mean_of(own) for _, own in rows.groupby(by)])
        assert found["estimate"].to_numpy() == pytest.approx(estimate, abs=1e-3)
        assert (found["se"] / se).between(least, most).all(), found["se"] / se


@pytest.mark.parametrize(
    ("formula", "family", "by", "workers"),
    [
        (CURVES, KNOWN_NOISE, "segment", 1),
        pytest.param(CURVES, KNOWN_NOISE, "g", 2, marks=pytest.mark.slow),
        pytest.param("count ~ x + s(t, lam=5) | g", "poisson", "part", 1, marks=pytest.mark.slow),
        pytest.param(f"{CROSSED} + x:t", KNOWN_NOISE, "part", 1, marks=pytest.mark.slow),
    ],
)
def test_an_average_curve_is_the_average_at_each_point(
    spark, monkeypatch, formula, family, by, workers
):
    monkeypatch.setattr(steps, "NUMBERS_AT_ONCE", 5000)
    frame = to_spark(spark, ROWS).repartition(3)
    model = FaStR(formula=formula, family=family, numWorkers=workers).fit(frame)
    found, posterior = to_pandas(model.avgCurves(frame, "t", by)), DensePosterior(model, ROWS)
    assert list(found.columns) == [by, "x", "estimate", "se", "lower", "upper", "n"]
    assert len(found) == 50 * ROWS[by].nunique()
    for line in found.sample(20, random_state=0).itertuples():
        own = ROWS[ROWS[by] == getattr(line, by)]
        expected = (*posterior.mean_of(own.assign(t=line.x)), len(own))
        assert (line.estimate, line.se, line.n) == pytest.approx(expected, rel=3e-3, abs=1e-4)


def test_a_pairs_whole_curve_is_its_prediction(spark, ratings_model, ratings_frame):
    pairs = to_spark(spark, to_pandas(ratings_frame).drop_duplicates(["user", "item"])[:20])
    curves = ratings_model.avgCurves(pairs.drop("t"), "t", ["user", "item"])
    asked = curves.withColumnRenamed("x", "t").join(pairs.drop("t"), ["user", "item"])
    both = to_pandas(ratings_model.copy().setSeCol("own_se").transform(asked))
    assert both["estimate"].to_numpy() == pytest.approx(both["prediction"], abs=1e-4)
    # transform takes a latent curve's errors as if they all had the same sign.
    assert (both["se"] / both["own_se"]).between(0.6, 1.1).all()


def test_a_curve_of_dates_leaves_out_the_effects_of_single_days(spark, shops, tmp_path):
    model = FaStR(formula="y ~ s(day) + fac(shop) + fac(shop, day, lam=1)").fit(shops.rows)
    model.save(tmp_path / "model")
    flags = ["--model", tmp_path / "model", "--input", shops.input, "--output", tmp_path / "out"]
    assert command("avg-curves", *flags, "--variable", "DAY")["exit_code"] == 0
    curve = spark.read.parquet(str(tmp_path / "out")).orderBy("x").collect()
    smooth = model.curves("s(day)").orderBy("x").collect()
    assert [row.x for row in curve] == [row.x for row in smooth]
    assert np.ptp([a.estimate - b.estimate for a, b in zip(curve, smooth, strict=True)]) < 1e-4
    for variable, by, message in (
        ("shop", None, "For categories and keys"),
        ("day", "day", "runs over"),
    ):
        with pytest.raises(FaStRError, match=message):
            model.avgCurves(shops.rows, variable, by)


def test_a_model_of_an_earlier_release_says_what_its_errors_lack(spark):
    stored = Path(__file__).parents[1] / "stored" / "v1"
    rows = spark.read.parquet(str(stored / "expected.parquet"))
    with pytest.warns(FitWarning, match="level effects as given"):
        found = FaStRModel.load(stored / "model").avgPredictions(rows)
    assert found["estimate"][0] == pytest.approx(to_pandas(rows)["expected"].mean(), rel=1e-5)
