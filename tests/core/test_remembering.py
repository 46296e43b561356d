"""`recent`, `again` and `popular`, against sums by hand and events with a known cause."""

import numpy as np
import pandas as pd
import pytest

from fastr_spark.errors import FaStRError
from fastr_spark.model import memory
from fastr_spark.model.binding import read_formula
from fastr_spark.model.click_layout import RANK, check_terms
from fastr_spark.train.clicks import events
from fastr_spark.train.clicks.search import Search
from tests.core.test_clicks import fit_clicks
from tests.truth import habits

FACTORS = "y ~ fz(user, item, dim=4)"
TERMS = " + recent(ts, by=(user, item)) + again(ts, by=(user, item)) + popular(ts, by=item)"
EVENTS = habits().assign(y=1.0)
ITEMS = EVENTS["item"].nunique()


@pytest.fixture(scope="module")
def model():
    return fit_clicks(EVENTS, FACTORS + TERMS, max_iter=30)


def scores(model, users, ts=2.0):
    """(users, items)."""
    rows = pd.MultiIndex.from_product([users, range(ITEMS)], names=["user", "item"])
    return model.predict(rows.to_frame(index=False).assign(ts=ts)).reshape(-1, ITEMS)


def test_the_features_of_a_past_are_its_weighted_sums():
    past = np.array([(0.1, 7, 1), (0.5, 3, 1), (0.9, 7, 1)], memory.EVENT).tobytes()
    found = memory.Pasts([None, past], np.ones(2), np.array([np.inf, 0.4, 0.1]), 0.9)
    assert list(found.rows) == [1, 1] and list(found.items) == [3, 7]
    assert found.features["recent"][0] == pytest.approx([2 / 7, 5 / 7])
    assert np.expm1(found.features["again"][1:3]).ravel() == pytest.approx([1, 2, 0.5, 1.25])


def test_the_links_are_the_meetings_over_the_root_of_both_counts(model):
    meetings, counts = np.zeros((ITEMS, ITEMS)), np.bincount(EVENTS["item"]) + 5
    for _, own in EVENTS.groupby("user")["item"]:
        for step in range(1, 11):
            earlier, later = own.to_numpy()[:-step], own.to_numpy()[step:]
            np.add.at(meetings, (earlier, later), 0.8 ** (step - 1))
            np.add.at(meetings, (later, earlier), 0.4 * 0.8 ** (step - 2))
    np.fill_diagonal(meetings, 0)
    records = memory.item_records(model.tables[model.spec.pair[1].name]["memory"].tolist())
    found = memory.link_matrix(records, ITEMS).toarray()
    assert found == pytest.approx(meetings / np.sqrt(np.outer(counts, counts)), abs=1e-4)


def test_a_list_has_what_follows_the_last_item_the_users_staple_and_the_new_hit(model):
    lasts = EVENTS.groupby("user")["item"].last()
    found = scores(model, lasts.index)
    ranks, users = (-found).argsort(axis=1).argsort(axis=1), np.arange(len(lasts))
    assert np.median(ranks[users, (lasts + 1) % (ITEMS - 1)]) <= 2
    assert np.median(ranks[users, 7 * lasts.index % (ITEMS - 1)]) <= 3
    assert scores(model, [-1]).argmax() == ITEMS - 1 != EVENTS["item"].mode()[0]


def test_the_lists_beat_each_rival_on_events_that_the_fit_never_saw():
    is_last = ~EVENTS.duplicated("user", keep="last")
    past, wanted = EVENTS[~is_last], EVENTS[is_last].sort_values("user")
    model = fit_clicks(past, FACTORS + TERMS, max_iter=30)

    def counts(rows):
        return np.bincount(rows["item"], minlength=ITEMS)

    def ndcg(table):
        table = np.broadcast_to(table, (len(wanted), ITEMS))
        own = table[np.arange(len(wanted)), wanted["item"]]
        ranks = (table >= own[:, None]).sum(axis=1)
        return np.mean((ranks <= 10) / np.log2(1 + ranks))

    popular = counts(past) / len(past)
    own_past = np.array([counts(rows) for _, rows in past.groupby("user")]) + popular
    rivals = (
        ndcg(popular),
        ndcg(counts(past.nlargest(len(past) // 10, "ts")) + popular),
        ndcg(own_past),
    )
    assert ndcg(scores(model, wanted["user"])) > 1.1 * max(rivals)


def test_a_new_user_gets_popular_items_though_known_ones_have_them_offset():
    model = fit_clicks(EVENTS, FACTORS + TERMS, max_iter=12)
    arrays, popular = model.estimates.arrays, memory.weights_name("popular")
    assert arrays[memory.FOR_NEW_USERS].sum(axis=1).min() > 0
    arrays[memory.weights_name(memory.EFFECTS)][:] = 0
    arrays[popular][:] = [-0.5, 0, 0, 0, 0]
    arrays[memory.FOR_NEW_USERS][:] = memory.for_new_users(arrays[popular])
    users = EVENTS.groupby("item")["user"].nunique()
    assert np.corrcoef(scores(model, [-1])[0], users)[0, 1] > 0.9


def test_the_summary_scores_the_model_beside_each_rival(model):
    methods = set(model.summary().baselines["method"])
    assert methods == {"this model", "popularity", "recent popularity", "own past"}
    assert not model.estimates.cautions


def test_a_formula_that_a_rival_beats_is_told_what_to_add():
    rows = habits(users=1200, events=15).assign(y=1.0)
    plain = fit_clicks(rows, "y ~ fz(user, item, dim=1)", max_iter=12)
    assert "Add again()" in " ".join(plain.estimates.cautions)


def test_a_stray_date_does_not_age_all_other_events():
    rows = EVENTS.assign(ts=EVENTS["ts"].mask(EVENTS.index == 5, 70.0))
    model = fit_clicks(rows, FACTORS + TERMS, max_iter=12)
    assert "long after all the others" in model.estimates.cautions[0]
    assert scores(model, [-1], ts=1.01).argmax() == ITEMS - 1


def test_small_parts_give_the_same(monkeypatch):
    whole = scores(fit_clicks(EVENTS, FACTORS + TERMS, max_iter=10), range(20))
    monkeypatch.setattr(events, "_PART_ROWS", 1000)
    parts = scores(fit_clicks(EVENTS, FACTORS + TERMS, max_iter=10), range(20))
    assert parts == pytest.approx(whole, abs=1e-3)


@pytest.mark.parametrize("peak", [8, 128])
def test_the_search_moves_the_rank_both_ways(peak):
    search = Search.along({RANK: 32}, [RANK], trials=9)
    while not search.is_over:
        search.judge(9 - abs(np.log(search.settings[RANK] / peak)))
    assert search.best[RANK] == peak


def test_a_term_with_other_keys_is_told_its_spelling():
    with pytest.raises(FaStRError, match=r"Write popular\(t, by=i\)"):
        check_terms(read_formula("~ fz(u, i) + popular(t, by=u)"))
