"""A guest with 30% of the rows, and items by Zipf's law, on eight real workers."""

from functools import partial
from unittest import mock

import numpy as np
import pytest

from fastr_spark import switches
from fastr_spark.train.worker import prepare, train
from tests.local import LocalFit, fit, make_task
from tests.ranks import on_ranks
from tests.truth import EQUATION_4, ratings

pytestmark = pytest.mark.ci
ROWS, WORKERS = 12_000, 8


def skewed(family):
    random, rows = np.random.default_rng(1), ratings(ROWS, users=120, family=family)
    popularity = 1 / np.arange(1, 41)
    return rows.assign(
        user=np.where(random.random(ROWS) < 0.3, 0, rows["user"]),
        item=random.choice(40, ROWS, p=popularity / popularity.sum()),
    )


DATA, BINARY = skewed("gaussian"), skewed("bernoulli")
FACTORS = "y ~ x + fac(user) + fac(item) + fz(user, item, dim=2)"
FITS = {
    "curves and factors": (DATA, EQUATION_4, {}),
    "binary": (BINARY, FACTORS, {"family": "bernoulli"}),
    "crossed": (DATA, "y ~ s(t) + fac(user) + fac(item) + vc(s(t, k=5), by=user)", {}),
}
SHARDED = {"REPLICATED_WEIGHTS": 0, "CROSSED_OPERATIONS": 0}


def rows_of_passes(task, group, scratch):
    solver, _ = prepare(task, group, scratch)
    return [sum(len(batch["key0"]) for batch in each.feed.batches()) for each in solver.passes]


def work(tasks, scratch, group):
    with mock.patch.multiple(switches, EXCESS_ROWS=ROWS, **SHARDED):
        by_owner = rows_of_passes(tasks["binary"], group, scratch)
    with mock.patch.multiple(switches, EXCESS_ROWS=0, **SHARDED):
        rows = {name: rows_of_passes(task, group, scratch) for name, task in tasks.items()}
        return by_owner, rows, {name: train(task, group) for name, task in tasks.items()}


@pytest.fixture(scope="module")
def alone():
    with mock.patch.multiple(switches, **SHARDED):
        return {
            name: fit(data, formula, max_iter=4, **options)
            for name, (data, formula, options) in FITS.items()
        }


@pytest.fixture(scope="module")
def runs(tmp_path_factory, alone):
    """After `alone`, so that the kernels are compiled once and not by each rank."""
    folder = tmp_path_factory.mktemp("balance")
    made = {
        name: make_task(data, formula, folder / name, workers=WORKERS, max_iter=4, **options)
        for name, (data, formula, options) in FITS.items()
    }
    tasks = {name: task for name, (task, _) in made.items()}
    return made, on_ranks(WORKERS, partial(work, tasks, str(folder)), folder)[0]


def busiest_over_mean(rows):
    """For each pass, from (ranks, passes)."""
    assert set(np.sum(rows, axis=0)) == {ROWS}
    return np.max(rows, axis=0) / np.mean(rows, axis=0)


def test_by_owner_alone_one_rank_has_most_of_the_work(runs):
    assert min(busiest_over_mean([by_owner for by_owner, _, _ in runs[1]])) > 2


@pytest.mark.parametrize("name", FITS)
def test_the_busiest_rank_has_little_more_than_the_mean(runs, name):
    assert max(busiest_over_mean([rows[name] for _, rows, _ in runs[1]])) <= 1.2


@pytest.mark.parametrize("name", FITS)
def test_the_fit_is_that_of_one_worker(runs, alone, name):
    (made, ranks), data, one = runs, FITS[name][0], alone[name]
    many = LocalFit.read(*made[name], ranks[0][2][name])
    assert np.abs(many.predict(data) - one.predict(data)).max() < 1e-3 * data["mean"].std()
    errors = [each.predictor(data).standard_error("mean") for each in (one, many)]
    assert errors[1] == pytest.approx(errors[0], rel=1e-2)
