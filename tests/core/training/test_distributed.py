"""Real gloo process groups of 1, 2 and 3 ranks, without Spark."""

from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch

from fastr_spark import switches
from fastr_spark.model.arrays import LABEL
from fastr_spark.train.feed.batches import select
from fastr_spark.train.levels.joint import joint_pass
from fastr_spark.train.likelihood import Tally
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.worker import prepare, train
from tests.local import LocalFit, make_task, staged_inputs
from tests.ranks import on_ranks
from tests.truth import EQUATION_4, ratings

DATA = ratings(2000)
BINARY = ratings(2000, family="bernoulli")
# Uneven shards, and a rank with no rows at all.
SHARES = {1: [1.0], 2: [0.9, 0.1], 3: [0.3, 0.0, 0.7]}
FITS = {
    "factorized": (DATA, EQUATION_4.replace("dim=2", "dim=2, implicit=True"), {"max_iter": 8}),
    "joined keys": (
        BINARY,
        "y ~ x + s(t) + fac(item) + vc(s(t), by=user)",
        {"family": "bernoulli"},
    ),
    "a lookup a batch": (DATA, EQUATION_4, {"max_iter": 3, "batch_size": 50}),
    "nested and crossed": (
        BINARY.assign(room=2 * BINARY["user"] + BINARY.index % 2),
        "y ~ x + fac(user) + vc(x, by=user) + fac(room) + fac(item)",
        {"family": "bernoulli(link=probit)", "max_iter": 8},
    ),
    "quadrature": (BINARY, "y ~ x + fac(user)", {"family": "bernoulli"}),
    "correlated": (DATA, "y ~ x + (1 + x | user) + (1 | item)", {"max_iter": 8}),
    "clustered": (
        DATA.assign(room=DATA.index % 35),
        "y ~ x + s(t) + (1 | item) | user",
        {"cluster": "room"},
    ),
    "inflated": (
        DATA.assign(y=np.round(np.exp(DATA["y"])) * (DATA.index % 4 > 0)),
        "y ~ x + (1 | user); zero ~ t",
        {"family": "nbinom1", "errors": "robust"},
    ),
    "three rows": (DATA[:3], "y ~ fac(user) + fz(user, item, dim=2)", {"max_iter": 5}),
}


def known_weights(codes, width):
    return 0.3 * np.sin(np.add.outer(codes * 1.7, np.arange(width) * 2.3))


def gradients(adam, rows):
    module = adam.state
    module.replicated[:] = known_weights(np.zeros(1), len(module.replicated))[0]
    for table in module.tables.values():
        table.rows[:] = known_weights(table.codes, table.block.width)
    adam.backward(rows, Tally(module, False))
    found = {name: table.embedding.grad.to_dense().numpy() for name, table in module.tables.items()}
    return found | {
        "global": module.weights.grad.numpy(),
        "prior": adam.priors["global"].matrix(),
        "wrapper": type(adam.parallel).__name__,
    }


def rank_work(tasks, scratch, group):
    found = {}
    for name in FITS:
        with mock.patch.object(switches, "REPLICATED_WEIGHTS", 0 if "nested" in name else 1200):
            found[name] = train(tasks[name], group)
    adam, _ = prepare(tasks["adam"], group, scratch)
    (rows,) = adam.problem.feed.batches()
    found["gradients"] = gradients(prepare(tasks["adam"], group, scratch)[0], rows)
    for third in range(3):
        adam.step(select(rows, rows[LABEL].view(np.int32) % 3 == third), Tally(adam.state, False))
    found["weights"] = {name: array.copy() for name, array in adam.state.arrays().items()}
    found["moments"] = {name: len(each.moments) for name, each in adam.optimisers.items()}
    seen, step = [], adam.step
    adam.step = lambda batch, tally: (seen.extend(batch[LABEL]), step(batch, tally))
    adam.iterate(1)
    return found | {"seen": seen, "staged": list(rows[LABEL])}


def run_ranks(size, folder):
    cases = FITS | {"adam": (DATA, EQUATION_4, {"solver": "adam"})}
    made = {
        name: make_task(data, formula, folder / name, workers=size, shares=SHARES[size], **options)
        for name, (data, formula, options) in cases.items()
    }
    tasks = {name: task for name, (task, _) in made.items()}
    if size == 1:
        return made, [rank_work(tasks, str(folder), Group())]
    return made, on_ranks(size, partial(rank_work, tasks, str(folder)), folder)[0]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return {size: run_ranks(size, tmp_path_factory.mktemp("ranks")) for size in SHARES}


@pytest.mark.parametrize("size", [2, 3])
def test_sharded_adam_steps_equal_unsharded_ones(runs, size):
    (whole,), ranks = runs[1][1], runs[size][1]
    assert np.abs(whole["weights"]["key0"]).mean() > 0.01
    for rank, found in enumerate(ranks):
        assert found["weights"]["global"] == pytest.approx(whole["weights"]["global"], abs=1e-4)
        for table in ("key0", "key1"):
            assert found["weights"][table] == pytest.approx(
                whole["weights"][table][rank::size], abs=1e-3
            )


@pytest.mark.parametrize("size", [2, 3])
def test_the_workers_gradients_are_plain_autograds(runs, size):
    """Equation 4 written out on dense tensors, in one process."""
    spec, ranks = runs[size][0]["adam"][0].spec, [each["gradients"] for each in runs[size][1]]
    blocks, inputs = {"global": spec.shared, **spec.tables}, staged_inputs(spec, DATA)
    weights = {
        name: torch.tensor(known_weights(np.arange(block.levels), block.width), requires_grad=True)
        for name, block in blocks.items()
    }
    codes = {"global": 0 * DATA["user"], "key0": DATA["user"], "key1": DATA["item"]}
    eta = 0
    for sides in spec.sides.values():
        product = torch.from_numpy(sides[0].effect.basis.dense(inputs))[:, :, None]
        for side in sides:
            own = weights[side.block][codes[side.block].to_numpy(), side.columns]
            product = product * own.reshape(len(DATA), -1, side.term.dim)
        eta = eta + product.sum((1, 2))
    mean, shared = spec.response.mean, weights["global"][0]
    normal = torch.distributions.Normal(mean.shift + mean.unit * eta, mean.unit)
    prior = 0.5 * shared @ torch.from_numpy(ranks[0]["prior"]) @ shared
    (prior - normal.log_prob(torch.tensor(DATA["y"].to_numpy())).sum()).backward()
    for rank, found in enumerate(ranks):
        assert found["wrapper"] == "DistributedDataParallel"
        assert found["global"] == pytest.approx(weights["global"].grad[0].numpy(), rel=1e-4)
        for name in spec.tables:
            assert found[name] == pytest.approx(weights[name].grad[rank::size].numpy(), abs=1e-4)


@pytest.mark.parametrize("size", SHARES)
def test_a_rank_holds_only_its_share(runs, size):
    for found in runs[size][1]:
        for table, levels in (("key0", 60), ("key1", 30)):
            assert len(found["weights"][table]) == found["moments"][table] == levels // size


@pytest.mark.parametrize("size", SHARES)
def test_an_epoch_sees_each_row_once(runs, size):
    assert sum(len(found["seen"]) for found in runs[size][1]) == len(DATA)
    for found in runs[size][1]:
        assert sorted(found["seen"]) == sorted(found["staged"])
        assert found["seen"] != found["staged"] or not found["staged"]


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("name", FITS)
def test_newton_predicts_the_same_on_any_number_of_workers(runs, name, size):
    data = FITS[name][0]
    one, many = (LocalFit.read(*runs[n][0][name], runs[n][1][0][name]) for n in (1, size))
    assert np.abs(many.predict(data) - one.predict(data)).max() < 1e-3 * data["mean"].std()
    errors = [each.predictor(data).standard_error("mean") for each in (one, many)]
    assert errors[1] == pytest.approx(errors[0], rel=1e-2)
    if FITS[name][2].keys() & {"cluster", "errors"}:
        covariances = [each.estimates.arrays["covariance"] for each in (one, many)]
        assert np.diag(covariances[1]) == pytest.approx(np.diag(covariances[0]), rel=1e-2)


def test_a_worker_with_several_cores_fits_the_same(runs, tmp_path, monkeypatch):
    monkeypatch.setattr(joint_pass, "_LEAST_SHARED_ROWS", 50)
    monkeypatch.setattr(switches, "REPLICATED_WEIGHTS", 0)
    (data, formula, options), (made, (alone,)) = FITS["nested and crossed"], runs[1]
    task, indexes = make_task(data, formula, tmp_path, **options)
    shared = LocalFit.read(task, indexes, train(replace(task, cores=3), Group()))
    one = LocalFit.read(*made["nested and crossed"], alone["nested and crossed"])
    assert shared.predict(data) == pytest.approx(one.predict(data), abs=1e-4)
