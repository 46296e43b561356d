"""Clicks through Spark, ranking, new levels, `auto`, and scoring without Spark."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pyspark.ml.tuning import TrainValidationSplit

from fastr_spark import FaStR, FaStRError, FaStRModel, LocalModel, RankingEvaluator, switches
from fastr_spark.cli.main import main
from tests.frames import predictions, to_pandas, to_spark
from tests.local import fit, rmse
from tests.truth import EQUATION_4, drifting_events, ratings

EVENTS = drifting_events(users=150, items=60, events=5000)
PAST, TEST = EVENTS[:4000], EVENTS[4000:]
COLUMNS = {"userCol": "user", "itemCol": "item", "timeCol": "ts"}


@pytest.fixture(scope="module")
def saved(spark, tmp_path_factory):
    path, rows = (
        tmp_path_factory.mktemp("clicks") / "model",
        to_spark(spark, PAST[PAST["user"] >= 20]),
    )
    FaStR(**COLUMNS, family="clicks", numWorkers=2, maxIter=30).fit(rows).save(path)
    return path


def by_hand(scores, k):
    """NDCG, recall and MAP, from a function of a user's first test row that scores all items."""
    found = []
    for user, own in TEST.groupby("user"):
        seen, wanted = set(PAST["item"][PAST["user"] == user]), set(own["item"])
        best = [
            each
            for each in scores(user, own["ts"].min()).sort_values(ascending=False).index
            if each not in seen
        ]
        hits, most = np.isin(best[:k], list(wanted)), min(k, len(wanted))
        ranks = np.arange(1, len(hits) + 1)
        ideal = np.sum(1 / np.log2(2 + np.arange(most)))
        found.append(
            [
                hits @ (1 / np.log2(ranks + 1)) / ideal,
                hits.sum() / len(wanted),
                hits @ (hits.cumsum() / ranks) / most,
            ]
        )
    return np.mean(found, axis=0)


def test_ranking_metrics_are_those_of_scoring_every_item(spark, saved):
    model, local = FaStRModel.load(saved), LocalModel.load(saved)
    found = model.evaluateRanking(to_spark(spark, TEST), k=5, exclude=to_spark(spark, PAST))
    counts = PAST["item"][PAST["user"] >= 20].value_counts()

    def scores(user, ts):
        return local.predict(
            pd.DataFrame({"user": user, "item": counts.index, "ts": ts}, counts.index)
        )

    assert [found[name] for name in ("ndcg", "recall", "map")] == pytest.approx(by_hand(scores, 5))
    assert found["popularity_ndcg"] == pytest.approx(by_hand(lambda *_: counts, 5)[0], abs=0.01)
    assert found["ndcg"] > 1.1 * found["popularity_ndcg"] and "unseen_weight" in str(model.summary)
    assert np.corrcoef(scores(-1, 0.5), counts)[0, 1] > 0.85
    with pytest.raises(FaStRError, match="evaluateRanking"):
        model.evaluate(to_spark(spark, TEST))


@pytest.mark.slow
def test_a_folded_in_user_of_clicks_is_the_one_that_training_found(spark, saved, tmp_path):
    known = PAST[PAST["user"].between(20, 40)]
    twins = known.assign(user=known["user"] + 1000)
    twins.to_csv(tmp_path / "new.csv", index=False)
    assert (
        main(
            [
                "fold-in",
                "--model",
                str(saved),
                "--input",
                str(tmp_path / "new.csv"),
                "--output",
                str(tmp_path / "m"),
            ]
        )
        == 0
    )
    before, after = LocalModel.load(saved).predict(known), LocalModel.load(tmp_path / "m")
    assert (
        after.predict(known).equals(before)
        and rmse(after.predict(twins), before) < 0.05 * before.std()
    )


def test_similar_levels_are_the_nearest_by_their_reported_factors(spark, ratings_frame):
    model = FaStR(formula="y ~ fz(user, item, dim=3)", maxIter=5).fit(ratings_frame)
    factors = to_pandas(model.effects()["factors"].where("key = 'item'"))
    vectors = pd.DataFrame(factors["values"].tolist(), factors["level"].astype(int))
    vectors = vectors.div(np.linalg.norm(vectors, axis=1), axis=0)
    expected = (vectors @ vectors.loc[3]).drop(3).nlargest(4)
    found = to_pandas(model.similar("item", [3, 999], k=4)).sort_values("rank")
    assert list(found["similar"]) == list(expected.index) and set(found["item"]) == {3}
    assert list(found["similarity"]) == pytest.approx(list(expected), abs=1e-4)


@pytest.mark.parametrize(
    ("pair", "by"), [(True, "prediction"), (False, "lower"), (False, "prediction")]
)
def test_any_model_ranks_its_candidates(spark, ratings_frame, ratings_model, tmp_path, pair, by):
    model = ratings_model.copy()
    if pair:
        model = FaStR(formula="y ~ x + s(t) + fac(item) + fac(user, item) + fac(user)").fit(
            ratings_frame
        )
    users, items = (
        pd.DataFrame({"user": [1, 2, 999], "x": 0.0, "t": 0.5}),
        pd.DataFrame({"item": range(5, 25)}),
    )
    seen = pd.DataFrame({"user": [1] * 10, "item": range(5, 15)})
    frames = [to_spark(spark, each) for each in (users, seen, items)]
    found = model.recommend(frames[0], 3, exclude=frames[1], items=frames[2], itemCol="item", by=by)
    found = to_pandas(found).sort_values(["user", "rank"])
    model.save(tmp_path / "model")
    local = LocalModel.load(tmp_path / "model")
    pairs = local.transform(
        users.merge(items, how="cross").query("user != 1 or item >= 15"), lowerCol="lower"
    )
    expected = pairs.sort_values(["user", by], ascending=[True, False]).groupby("user").head(3)
    assert list(found["item"]) == list(expected["item"])
    assert list(found["prediction"]) == pytest.approx(list(expected["prediction"]), abs=1e-4)
    if by == "prediction":
        assert list(local.recommend(users, 3, seen, items["item"], "item")["item"]) == list(
            found["item"]
        )


@pytest.mark.slow
def test_the_evaluator_picks_the_model_with_factors(spark):
    rows, estimator = (
        to_spark(spark, EVENTS.drop_duplicates(["user", "item"])),
        FaStR(family="clicks", maxIter=12),
    )
    grid = [{estimator.formula: f"~ fz(user, item, dim={dim})"} for dim in (1, 8)]
    tuner = TrainValidationSplit(
        estimator=estimator,
        estimatorParamMaps=grid,
        evaluator=RankingEvaluator(exclude=rows),
        seed=1,
    )
    worse, better = tuner.fit(rows).validationMetrics
    assert 0.1 < worse < better


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "formula"),
    [("gaussian", EQUATION_4), ("poisson", "y ~ s(t) + (1 + x | user) + fac(item)")],
)
def test_folded_in_levels_are_as_good_as_refitted_ones(spark, family, formula):
    rows = ratings(6000, users=100, family=family)
    train, test = rows[:4500], rows[4500:].query("user < 10")
    model = FaStR(formula=formula, family=family, maxIter=25).fit(
        to_spark(spark, train.query("user >= 10"))
    )
    grown, others = (
        model.foldIn(to_spark(spark, train)),
        to_spark(spark, train.query("user >= 10")[:50]),
    )
    assert np.array_equal(predictions(grown, others), predictions(model, others))
    assert grown.summary.levels["user"] == 100 == model.summary.levels["user"] + 10
    refitted = fit(train, formula, family=family, max_iter=25).predict(test)
    found = predictions(grown, to_spark(spark, test))
    assert rmse(found, test["y"]) < 1.03 * rmse(refitted, test["y"])


def test_a_row_that_cannot_be_scored_does_not_spoil_a_new_level(spark):
    rows = ratings(600).assign(kind=["a", "b"] * 300)
    model = FaStR(formula="y ~ kind + fac(user)").fit(to_spark(spark, rows))
    new = to_spark(spark, {"user": [999, 999], "kind": ["a", "other"], "y": [5.0, -50.0]})
    before, sd = predictions(model, new)[0], model.summary.terms["sd"].iloc[-1]
    share = sd**2 / (sd**2 + model.summary.scale**2)
    assert predictions(model.foldIn(new), new)[0] == pytest.approx(
        before + share * (5 - before), abs=1e-3
    )


def test_auto_finds_the_same_day_effect(spark):
    # Under the seed of the ratings, the days would follow the users.
    random, rows = np.random.default_rng(1), ratings(3000, users=30, items=400)
    rows["t"] = random.integers(20, size=3000)
    rows["y"] += random.normal(0, 1, (30, 20))[rows["user"], rows["t"]]
    model = FaStR(labelCol="y", userCol="user", itemCol="item", timeCol="t", auto=True, maxIter=10)
    summary = model.fit(to_spark(spark, rows)).summary
    assert "fac(user, t)" in summary.formula and "fac(user, item)" not in summary.formula
    scores = summary.baselines.set_index(["held_out", "method"])["score"]
    assert scores["random rows"].idxmin() == "chosen terms"
    is_late = rows["t"] > rows["t"].quantile(0.9, "lower")
    early, late = rows["y"][~is_late], rows["y"][is_late]
    # The rivals learn from 85% of the early rows, as the trials do.
    doubt = 3 * early.sem() * np.sqrt(0.15 / 0.85)
    errors = [rmse(late, early.mean() + each) for each in np.linspace(-doubt, doubt)]
    assert min(errors) <= scores["last stretch", "overall mean"] <= max(errors)
    assert summary.baselines.set_index("held_out")["rows"]["last stretch"].max() == len(late)


@pytest.mark.slow
def test_auto_finds_promotions_and_lets_curves_fade_that_do_not_last(spark, tmp_path):
    random = np.random.default_rng(0)
    u, i, t = (each.ravel() for each in np.indices((20, 8, 60)))
    sizes = random.normal(0, 1, 8)[i] + random.normal(0, 0.3, (20, 8))[u, i]
    waves = np.sin(t / 3 + random.uniform(0, 6, 20)[u])
    y = random.normal(sizes + waves + 1.5 * (random.random((8, 60)) < 0.2)[i, t], 0.3)
    rows = pd.DataFrame({"u": u, "i": i, "t": t, "y": y})
    model = FaStR(labelCol="y", userCol="u", itemCol="i", timeCol="t", auto=True).fit(
        to_spark(spark, rows)
    )
    assert "fac(i, t)" in model.summary.formula
    assert {"pair means", "chosen terms with fading curves"} < set(
        model.summary.baselines["method"]
    )
    model.save(tmp_path / "model")
    asked = to_spark(
        spark, rows[t == 59].merge(pd.DataFrame({"t": [59, 70]}), "cross", suffixes=("_", ""))
    )
    parts = FaStRModel.load(tmp_path / "model").contributions(asked).toPandas()
    last, later = (own.sort_values(["u", "i"]) for _, own in parts.groupby("t"))
    assert later["vc(s(t), by=u)"].to_numpy() == pytest.approx(
        0.5 * last["vc(s(t), by=u)"], abs=1e-6
    )
    # An item's usual size must be its own, and not that of its single days.
    usual = rows.groupby("i")["y"].mean()
    assert later.groupby("i")["fac(i)"].mean().to_numpy() == pytest.approx(
        usual - usual.mean(), abs=0.15
    )


def test_a_local_model_needs_no_spark_and_maps_large_tables(saved, monkeypatch):
    program = (
        "import sys, pandas, fastr_spark; model = fastr_spark.LocalModel.load(sys.argv[1]); "
        "print(model.predict(pandas.DataFrame({'user': [30], 'item': [1], 'ts': [0.5]}))[0]); "
        "assert not {'pyspark', 'torch', 'numba'} & set(sys.modules)"
    )
    monkeypatch.setattr(switches, "LOCAL_TABLE_BYTES", 0)
    rows = pd.DataFrame({"user": [30.0, np.nan], "item": 1, "ts": 0.5})
    found = LocalModel.load(saved).predict(rows)
    assert (
        found[0]
        == pytest.approx(
            float(subprocess.check_output([sys.executable, "-c", program, saved])), abs=1e-6
        )
        != found[1]
    )
