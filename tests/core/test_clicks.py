"""Family clicks, against dense algebra and a known truth."""

import numpy as np
import pandas as pd
import pytest

from fastr_spark import kernels
from fastr_spark.errors import FaStRError
from fastr_spark.model.binding import read_formula
from fastr_spark.model.click_layout import check_terms, line_moments
from fastr_spark.train.clicks import events
from fastr_spark.train.clicks.search import RIDGE, UNSEEN, Search
from tests.local import fit
from tests.truth import drifting_events

EVENTS = drifting_events(users=300, items=120, events=12_000).assign(y=1.0)
HELD_OUT = np.arange(len(EVENTS)) % 7 == 0
STATIC = "y ~ fz(user, item, dim=16)"
VARYING = STATIC + " + vc(s(ts, k=6), by=item) + vf(s(ts, k=6), by=(user, item), dim=6)"


def fit_clicks(rows, formula, **options):
    held_out = np.arange(len(rows)) % 7 == 0
    return fit(rows, formula, family="clicks", held_out=held_out, returns_held_out=True, **options)


def test_a_levels_solve_is_least_squares_over_all_pairs():
    """The second level has more rows than a tile."""
    random, ends = np.random.default_rng(0), np.array([0, 5, 3000])
    line, free = np.array([0, 0, 1, 1, 2], np.uint32), np.array([1, 1, 0, 1, 1], np.float32)
    others, lines, strength, means = (
        random.random(shape, np.float32) for shape in ((30, 5), (3000, 3), 3000, (2, 5))
    )
    partner, vectors = random.integers(30, size=3000).astype(np.uint32), np.ones((2, 5), np.float32)
    penalty, ridges = np.eye(5, dtype=np.float32) + 0.1, np.array([0.5, 2], np.float32)
    moments, gramian = line_moments(lines, strength, ends), 0.3 * others.T @ others
    kernels.solve_click_levels(
        ends, partner, lines, strength, others, line, gramian, moments,
        penalty, ridges, means, free, 30, vectors
    )  # fmt: skip
    for level, rows in enumerate((slice(5), slice(5, None))):
        z, w = others[partner[rows]] * lines[rows][:, line], strength[rows].astype(float)
        unseen = (lines[rows][:, None, line] * others).reshape(-1, 5)
        shares = 0.3 * np.repeat(w / w.sum(), 30)
        matrix = z.T * w @ z + unseen.T * shares @ unseen + ridges[level] * penalty
        right, own = z.T @ w + ridges[level] * penalty @ means[level] - matrix[:, 2], free > 0
        expected = np.linalg.solve(matrix[own][:, own], right[own])
        assert list(vectors[level]) == pytest.approx(np.insert(expected, 2, 1), abs=2e-3)


def test_time_terms_rank_drifting_tastes_better():
    past, test = EVENTS[~HELD_OUT].reset_index(drop=True), EVENTS[HELD_OUT]
    other = test.assign(item=np.random.default_rng(0).permutation(test["item"].to_numpy()))
    static, varying = (fit_clicks(past, each) for each in (STATIC, VARYING))
    wrong = [np.mean(each.predict(test) <= each.predict(other)) for each in (static, varying)]
    assert wrong[1] < 0.85 * wrong[0] < 0.4 and varying.estimates.converged


def test_converged_means_that_the_objective_has_settled():
    settled, endless = (fit_clicks(EVENTS, STATIC, max_iter=30, tol=tol) for tol in (1e-4, 0))
    assert settled.estimates.converged and not endless.estimates.converged
    assert endless.sweeps == 30


def test_many_segments_give_the_same(monkeypatch):
    whole = fit_clicks(EVENTS, VARYING, max_iter=4).predict(EVENTS)
    monkeypatch.setattr(events, "_SEGMENT_NUMBERS", 5000)
    assert fit_clicks(EVENTS, VARYING, max_iter=4).predict(EVENTS) == pytest.approx(whole, abs=1e-4)


def test_attributes_place_a_new_item():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"user": random.integers(100, size=2000), "y": 1.0})
    rows["item"] = 2 * random.integers(40, size=2000) + rows["user"] % 2
    rows["genre"] = np.array(["a", "b"])[rows["item"] % 2]
    model = fit_clicks(rows, "y ~ fz(user, item, dim=4, attributes=item(genre))")
    new = pd.DataFrame({"user": [0, 0, 1, 1], "item": 999, "genre": list("abab")})
    scores = model.predict(new)
    assert min(scores[[0, 3]]) > 0.5 * model.predict(rows).mean() > 5 * max(abs(scores[[1, 2]]))


def test_the_search_climbs_to_a_peak():
    search = Search.along({RIDGE: 1.0, UNSEEN: 1.0}, [RIDGE, UNSEEN], trials=30)
    while not search.is_over:
        search.judge(
            9 - np.log(search.settings[RIDGE] / 0.5) ** 2 - np.log(search.settings[UNSEEN] / 6) ** 2
        )
    assert search.best == pytest.approx({RIDGE: 0.5, UNSEEN: 6}, rel=0.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fac(u)", "needs fz"),
        ("fz(u, i) + s(t)", "cannot use s"),
        ("fz(u, i, lam=1)", "own penalties"),
    ],
)
def test_terms_that_cannot_rank_are_refused(text, message):
    with pytest.raises(FaStRError, match=message):
        check_terms(read_formula(f"~ {text}"))
