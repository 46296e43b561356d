"""The terms that remember events, through Spark, `update`, the tables and `LocalModel`."""

import numpy as np
import pandas as pd
import pytest

from fastr_spark import FaStR, FaStRModel, FitWarning, LocalModel
from fastr_spark.cli.main import main
from tests.frames import to_pandas, to_spark
from tests.truth import habits

START, RECENT = pd.Timestamp("2024-01-01"), "recent(ts, by=(user, item))"
EVENTS = habits().assign(
    ts=lambda rows: (START + pd.to_timedelta(rows["ts"] * 100, "D")).dt.floor("s")
)
EVENTS["brand"] = (EVENTS["item"] % 5).astype(str)
IS_NEW = EVENTS["ts"] > START + pd.Timedelta(days=98)
PAST, NEW = EVENTS[~IS_NEW], EVENTS[IS_NEW]
FORMULA = (
    f"~ fz(user, item, dim=4, attributes=item(brand)) + {RECENT} + again(ts, by=(user, item))"
    " + popular(ts, by=item)"
)
USERS = pd.DataFrame({"user": [0, 1, 2, 9999]})
LATER = START + pd.Timedelta(days=101)


def fitted(spark, workers):
    estimator = FaStR(formula=FORMULA, family="clicks", numWorkers=workers, maxIter=10)
    return estimator.fit(to_spark(spark, PAST))


@pytest.fixture(scope="module")
def saved(spark, tmp_path_factory):
    fitted(spark, 2).save(path := tmp_path_factory.mktemp("next") / "model")
    return path


def pairs(users):
    items = EVENTS[["item", "brand"]].drop_duplicates()
    return pd.DataFrame({"user": users, "ts": LATER}).merge(items, how="cross")


@pytest.mark.slow
def test_one_worker_finds_what_two_do(spark, saved, tmp_path):
    fitted(spark, 1).save(tmp_path / "model")
    one, two = (LocalModel.load(e).predict(pairs(range(20))) for e in (tmp_path / "model", saved))
    assert list(one) == pytest.approx(list(two), abs=0.02 * two.std())


@pytest.mark.parametrize("described", [False, True])
def test_both_kinds_of_model_list_the_best_scores_for_the_present(spark, saved, described):
    model, local, items = FaStRModel.load(saved), LocalModel.load(saved), None
    every = pairs(USERS["user"])
    if described:
        items = pd.DataFrame({"item": [3, 4, 777, 778], "brand": list("3412")})
        every = USERS.assign(ts=LATER).merge(items, how="cross")
    seen = PAST[PAST["user"] == 1][["user", "item"]]
    every = every[~((every["user"] == 1) & every["item"].isin(seen["item"]))]
    expected = local.transform(every).sort_values(["user", "prediction"], ascending=[True, False])
    frames = [None if each is None else to_spark(spark, each) for each in (USERS, seen, items)]
    lists = to_pandas(model.recommend(frames[0], 2, exclude=frames[1], items=frames[2]))
    for found in (lists.sort_values(["user", "rank"]), local.recommend(USERS, 2, seen, items)):
        best = expected.groupby("user").head(2)
        assert list(found["item"]) == list(best["item"])
        assert list(found["prediction"]) == pytest.approx(list(best["prediction"]), abs=1e-3)


def test_contributions_add_up_and_the_tables_say_why(spark, saved):
    model = FaStRModel.load(saved)
    rows = to_pandas(model.contributions(model.transform(to_spark(spark, pairs([0])))))
    terms = rows.drop(columns=["user", "item", "brand", "ts", "prediction"])
    assert list(terms.sum(axis=1)) == pytest.approx(list(rows["prediction"]), abs=1e-4)
    levels = to_pandas(model.effects()["levels"]).set_index(["term", "level"])["estimate"]
    popular = levels["popular(ts, by=item)"][rows["item"].astype(str)]
    assert list(popular) == pytest.approx(list(rows["popular(ts, by=item)"]), abs=1e-4)
    assert levels[RECENT].filter(like='["5",').idxmax() == '["5","6"]'


@pytest.mark.slow
def test_update_moves_a_known_users_list_as_a_visit_does(spark, saved, tmp_path):
    clicks = pd.DataFrame({"user": 0, "item": [30, 31], "brand": ["0", "1"]})
    clicks["ts"] = LATER - pd.to_timedelta([2, 1], "min")
    pd.concat([NEW[NEW["user"] > 0], clicks]).to_csv(tmp_path / "new.csv", index=False)
    flags = ["--model", saved, "--input", tmp_path / "new.csv", "--output", tmp_path / "model"]
    assert main(["update", *map(str, flags)]) == 0
    before, after = LocalModel.load(saved), LocalModel.load(tmp_path / "model")
    assert 32 not in set(before.recommend(USERS[:1], 3)["item"])
    assert 32 in set(after.recommend(USERS[:1], 3)["item"])
    assert 32 in set(before.recommend(k=3, history=clicks)["item"])


def test_a_visitor_gets_what_follows_the_last_click(saved):
    local = LocalModel.load(saved)
    found = local.recommend(k=50, history=[10, 555, 20])
    assert found["item"][0] == 21 and len(found) == 48
    assert 11 in set(local.recommend(k=2, history=[20, 10])["item"])
    assert len(local.recommend(k=50, history=[10, 20], repeats=True)) == 50


def test_local_neighbours_are_sparks(saved):
    expected = to_pandas(FaStRModel.load(saved).similar("item", [3], k=4)).sort_values("rank")
    found = LocalModel.load(saved).similar("item", [3, 999], k=4)
    assert list(found["similar"]) == list(expected["similar"])
    assert np.allclose(found["similarity"], expected["similarity"], atol=1e-5)


def test_fold_in_says_that_it_ignores_known_pairs(spark, saved):
    with pytest.warns(FitWarning, match=f"ignores the {len(NEW)} events.*use update"):
        FaStRModel.load(saved).foldIn(to_spark(spark, NEW))
