"""What only fits of many rows do, with the thresholds lowered."""

from functools import partial
from unittest import mock

import numpy as np
import pytest

from fastr_spark import switches
from fastr_spark.model.arrays import HELD_OUT
from fastr_spark.train.factors.leading import leading_directions
from fastr_spark.train.feed.batches import Feed
from fastr_spark.train.levels.joint import equations
from fastr_spark.train.newton.solver import Newton
from fastr_spark.train.parallel.group import Group
from tests.local import fit, make_task, rmse
from tests.ranks import on_ranks
from tests.truth import EQUATION_4, ratings

ROWS = 40_000
DATA = ratings(ROWS, users=300, items=100)
HELD = np.arange(ROWS) % 20 == 0
CROSSED = "y ~ s(t) + fac(user) + fac(item) + vc(s(t), by=user)"


def directions(task, scratch, group):
    """Of the rank's items, for `fz`."""
    feed = Feed(task.files[group.rank], task.dtypes, group, 5000)
    state = Newton.new_model(task.spec, group, task.rows)
    with mock.patch.object(switches, "LEADING_START_ROWS", 0):
        return next(iter(leading_directions(feed, state, 0, scratch).values()))


def test_the_leading_directions_span_those_of_a_dense_svd(tmp_path):
    task, _ = make_task(DATA, EQUATION_4, tmp_path)
    left = DATA["y"] - DATA.groupby("item")["y"].transform("mean")
    left -= left.groupby(DATA["user"]).transform("mean")
    matrix = left.groupby([DATA["user"], DATA["item"]]).sum().unstack(fill_value=0)
    wanted = np.linalg.svd(matrix)[2][:2]
    found = np.linalg.qr(directions(task, str(tmp_path), Group()))[0]
    assert np.linalg.svd(wanted @ found, compute_uv=False).min() > 0.97


def test_they_depend_neither_on_held_out_labels_nor_on_the_workers(tmp_path):
    one, _ = make_task(DATA, EQUATION_4, tmp_path / "one", held_out=HELD)
    spoilt = DATA.copy()
    spoilt.loc[HELD, "y"] = DATA["y"][HELD].to_numpy()[::-1]
    three, _ = make_task(
        spoilt, EQUATION_4, tmp_path / "three", held_out=HELD, workers=3, shares=[0.3, 0, 0.7]
    )
    assert HELD_OUT in three.dtypes
    alone = directions(one, str(tmp_path), Group())
    ranks, _ = on_ranks(3, partial(directions, three, str(tmp_path)), tmp_path)
    for rank, found in enumerate(ranks):
        assert found == pytest.approx(alone[rank::3], abs=1e-3)


def test_a_led_fit_is_as_good_in_fewer_sweeps(monkeypatch):
    monkeypatch.setattr(switches, "FULL_EFFORT_ROWS", 1)
    fitted = partial(fit, DATA, EQUATION_4, held_out=HELD, returns_held_out=True)
    at_random = fitted()
    monkeypatch.setattr(switches, "LEADING_START_ROWS", 0)
    led = fitted()
    assert led.sweeps < at_random.sweeps
    errors = [rmse(each.predict(DATA), DATA["mean"]) for each in (led, at_random)]
    assert errors[0] < 1.02 * errors[1]


def test_mildly_crossed_keys_get_the_same_errors_from_fewer_draws(monkeypatch):
    monkeypatch.setattr(switches, "REPLICATED_WEIGHTS", 0)
    monkeypatch.setattr(equations, "_PROBE_WORK", 0)
    fitted = partial(fit, DATA, CROSSED, max_iter=4)
    usual = fitted().predictor(DATA).standard_error("mean")
    monkeypatch.setattr(switches, "FULL_EFFORT_ROWS", 1)
    fewer = fitted().predictor(DATA).standard_error("mean")
    assert 0 < np.abs(fewer / usual - 1).max() < 0.01


def test_levels_that_span_segments_are_eliminated_as_the_others_are(monkeypatch):
    monkeypatch.setattr(switches, "REPLICATED_WEIGHTS", 0)
    rows = DATA[:3000].assign(user=DATA["user"][:3000] % 20, third=np.arange(3000) % 7)
    fitted = partial(fit, rows, f"{CROSSED} + vc(x, by=third)", max_iter=3, batch_size=400)
    local = fitted().predictor(rows)
    monkeypatch.setattr(switches, "CROSSED_LOOKUP_WEIGHTS", 0)
    general = fitted().predictor(rows)
    assert local.standard_error("mean") == pytest.approx(general.standard_error("mean"), rel=1e-5)
    assert local.distribution(None).mean == pytest.approx(general.distribution(None).mean, abs=1e-5)
