"""Who changed, where a curve rests on rows, and what the levels share."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fastr_spark import FaStR, FaStRError, FaStRModel, FitWarning, switches
from fastr_spark.model import binding
from fastr_spark.reporting.discoveries import with_q
from tests.frames import command, to_pandas, to_spark
from tests.posterior import DensePosterior

TERM = "vc(s(t), by=g)"


def rows_of(levels):
    """Each level has rows on a stretch of its own."""
    random = np.random.default_rng(0)
    g = np.repeat(np.arange(levels), 40)
    t = random.uniform(g % 4, 10 - g % 3)
    y = random.normal(np.sin(t / 2) + random.normal(size=levels)[g] * np.cos(t / 4), 0.5)
    return pd.DataFrame({"g": g, "t": t, "y": y, "kind": np.where(g % 4 == 3, "late", "early")})


ROWS = rows_of(30)
RANGES = ROWS.groupby("g")["t"].agg(["min", "max"])


@pytest.fixture(scope="module")
def model(spark):
    formula = "y ~ s(t, lam=5) + fac(g, lam=0.5) + vc(s(t), by=g, lam=2)"
    return FaStR(formula=formula, family="gaussian(scale=0.5)").fit(to_spark(spark, ROWS))


def by_level(table):
    table = to_pandas(table)
    return table.assign(g=table["level"].astype(int)).sort_values("g", ignore_index=True)


def test_a_change_and_its_error_are_those_of_the_whole_posterior(model):
    posterior = DensePosterior(model, ROWS)
    for ends in ((), (2, 9.5)):
        found = by_level(model.changes(TERM, *ends))
        start, end = (posterior.design(found.assign(t=found[n]), TERM) for n in ("start", "end"))
        assert found["estimate"].to_numpy() == pytest.approx(
            (end - start) @ posterior.weights, abs=2e-3
        )
        assert found["se"].to_numpy() == pytest.approx(posterior.errors(end - start), rel=2e-3)
        assert found["q"].to_numpy() == pytest.approx(stats.false_discovery_control(found["p"]))
        is_inside = (RANGES["min"] <= 2) & (RANGES["max"] >= 9.5)
        assert list(found["in_range"]) == (list(is_inside) if ends else [True] * len(found))
        assert found[["start", "end"]].to_numpy() == pytest.approx(
            np.tile(ends, (len(found), 1)) if ends else RANGES.to_numpy(), abs=2e-6
        )


def test_q_is_benjamini_and_hochbergs_with_ties_and_nulls(spark):
    p = np.random.default_rng(0).beta(0.3, 1, 3000)
    p = np.concatenate([p, p[:100], [0, 0, 1, 1, 1e-310]])
    tests = to_spark(spark, pd.DataFrame({"p": [*p, None], "n": range(len(p) + 1)}))
    q = to_pandas(with_q(tests.repartition(3))).sort_values("n")["q"].to_numpy()
    assert q[:-1] == pytest.approx(stats.false_discovery_control(p), rel=1e-12) and np.isnan(q[-1])


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.ci)])
def test_in_range_marks_each_levels_own_stretch(spark, monkeypatch, tmp_path, workers):
    known, new = (to_spark(spark, ROWS[each]) for each in (ROWS["g"] < 25, ROWS["g"] >= 25))
    formula = f"y ~ s(t, by=kind) + kind + {TERM}"
    fitted = (
        FaStR(formula=formula, numWorkers=workers, batchSize=50 * workers**4).fit(known).foldIn(new)
    )
    monkeypatch.setattr(switches, "DIRECT_EFFECT_NUMBERS", 0)
    fitted.writeEffects(tmp_path, tables="curves")
    for curves in (fitted.effects()["curves"], FaStRModel.readEffects(tmp_path)["curves"]):
        curves = to_pandas(curves)
        own = curves[curves["term"] == TERM]
        ranges = RANGES.loc[own["level"].astype(int)].to_numpy().T + np.array([[-1e-9], [1e-9]])
        assert own["in_range"].equals(own["x"].between(*ranges))
    late, times = curves[curves["level"] == "late"], ROWS.query("g < 25 and kind == 'late'")["t"]
    assert late["in_range"].equals(late["x"].between(times.min(), times.max() + 1e-9))
    assert fitted.changes("s(t, by=kind)").where("level = 'late'").first().start == pytest.approx(
        times.min()
    )


@pytest.mark.ci
@pytest.mark.parametrize("levels", [6, 30])
def test_curves_that_sum_to_zero_leave_their_mean_to_the_smooth(spark, levels):
    rows = rows_of(levels)
    frame, known = to_spark(spark, rows), {"family": "gaussian(scale=0.5)"}
    text = 'y ~ s(t, lam=5) + fac(g, lam=0.5) + s(t, g, bs="{}", lam=2)'
    free, summed = (FaStR(formula=text.format(bs), **known).fit(frame) for bs in ("fs", "sz"))
    curves = by_level(summed.curves(TERM))
    assert np.abs(curves.groupby("x")["estimate"].sum()).max() < 1e-4
    assert summed.evaluate(frame)["rmse"] == pytest.approx(free.evaluate(frame)["rmse"], rel=1e-5)
    posterior, common = (
        DensePosterior(free, rows),
        to_pandas(summed.curves("s(t)")).sort_values("x"),
    )
    grid = curves.sort_values(["g", "x"]).rename(columns={"x": "t"})
    own = posterior.design(grid, TERM).reshape(levels, len(common), -1)
    mean = posterior.design(grid[: len(common)], "s(t)") + own.mean(axis=0)
    assert common["estimate"].to_numpy() == pytest.approx(mean @ posterior.weights, abs=2e-3)
    assert common["se"].to_numpy() == pytest.approx(posterior.errors(mean), rel=2e-3)
    errors = posterior.errors(own - own.mean(axis=0)).ravel()
    assert grid["se"].to_numpy() == pytest.approx(errors, rel=2e-3 if levels == 6 else 0.05)


def test_the_latent_curves_in_long_form_multiply_to_a_pairs_curve(spark, ratings_model, tmp_path):
    term = next(each for each in ratings_model.summary.terms["term"] if each.startswith("vf"))
    assert "factor_curves" not in ratings_model.effects()
    ratings_model.writeEffects(tmp_path, tables="factor_curves")
    long = to_pandas(FaStRModel.readEffects(tmp_path)["factor_curves"].where("level = '1'"))
    assert len(long) == ratings_model.effects()["factor_curves"].where("level = '1'").count()
    wide = ratings_model.effects()["factors"].where("level = '1' and curves is not null").collect()
    for row in wide:
        own = long[long["key"] == row.key].pivot(index="dimension", columns="x", values="estimate")
        assert list(own.index) == list(range(1, len(own) + 1))
        assert own.to_numpy() == pytest.approx(np.array(row.curves))
    pairs = to_spark(spark, pd.DataFrame({"user": [1, -5], "item": [1, 1]}))
    inside = ratings_model.curves(term, pairs).where("in_range").select("level").distinct()
    assert [row.level for row in inside.collect()] == ['["1","1"]'] and len(wide) == 2


def test_the_command_takes_dates_and_bad_requests_are_refused(spark, shops, model, tmp_path):
    shops.by_day.save(tmp_path / "model")
    flags = ["--model", tmp_path / "model", "--term", "s(day)", "--output", tmp_path / "out"]
    first, *_, middle, _ = shops.by_day.curves("s(day)").orderBy("x").collect()
    assert command("changes", *flags, "--end", middle.x)["exit_code"] == 0
    found = spark.read.parquet(str(tmp_path / "out")).first()
    assert (found.start, found.end) == (first.x, middle.x)
    assert found.estimate == pytest.approx(middle.estimate - first.estimate)
    for term, start, message in (
        ("fac(g)", None, "takes curves"),
        (TERM, datetime.date.min, "a number"),
    ):
        with pytest.raises(FaStRError, match=message):
            model.changes(term, start)


def test_a_key_with_too_many_covariances_gets_wide_bands_and_says_so(spark, model, monkeypatch):
    monkeypatch.setattr(binding, "_FEW_WEIGHTS", 0)
    monkeypatch.setattr(binding, "_MANY_COVARIANCES", 0)
    banded = FaStR(formula=model.summary.formula, family="gaussian(scale=0.5)").fit(
        to_spark(spark, ROWS)
    )
    with pytest.warns(FitWarning, match="wider than they need be"):
        ratios = by_level(banded.changes(TERM))["se"] / by_level(model.changes(TERM))["se"]
    assert ratios.between(1, 2.5).all()


def test_a_model_of_an_earlier_release_has_changes_but_no_ranges(spark):
    old = FaStRModel.load(Path(__file__).parents[1] / "stored" / "v1" / "model")
    term = next(each for each in old.summary.terms["term"] if each.startswith("vc(s(day"))
    found = old.changes(term).first()
    first, *_, last = old.curves(term).where(f"level = '{found.level}'").orderBy("x").collect()
    assert found.estimate == pytest.approx(last.estimate - first.estimate, abs=1e-5)
    assert found.in_range is first.in_range is None
