"""What training leaves behind: table shards, and the estimates that the driver reads."""

from collections.abc import Sequence
from itertools import combinations
from typing import Protocol

import numpy as np
import pyarrow as pa

from fastr_spark.model import estimates as columns
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bases import Multiplied
from fastr_spark.model.common_trend import Move
from fastr_spark.model.estimates import TermEstimate
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.layout import GLOBAL
from fastr_spark.model.memory import EVENT, ITEM
from fastr_spark.storage.cells import pack, write_plainly
from fastr_spark.storage.locations import Location
from fastr_spark.train.factors.pair_sample import PairSample
from fastr_spark.train.factors.rotation import reported_rotations
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.likelihood import Tally
from fastr_spark.train.parallel.design import pass_chunks
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.priors.gaussian import all_sides
from fastr_spark.train.solver import Inference, Solver
from fastr_spark.train.task import WarmStart

_FILE_BYTES = 1 << 25


class Watcher(Protocol):
    """Sums something over the rows of the last pass."""

    def add(self, rows: Columns, at: Distribution, label: Array, weights: Array, /) -> None: ...


def write_tables(state: AdditiveModel, folder: Location) -> None:
    """Levels with no training rows are left out, so they score as unseen."""
    for name, table in state.tables.items():
        level_bytes = 4 * (table.rows.shape[1] + int(np.prod(table.covariances.shape[1:]))) + 12
        level_bytes += 4 * (table.couplings.shape[1] + 2 * table.ranges.shape[1])
        if table.memory:
            level_bytes += ITEM.itemsize + EVENT.itemsize * int(table.staged_rows.sum()) // max(
                len(table.codes), 1
            )
        for number, levels in enumerate(slices(len(table.codes), _FILE_BYTES // level_bytes)):
            seen = table.training_weight[levels] > 0
            shard = {
                columns.CODE: table.codes[levels][seen].astype(np.int32),
                columns.COUNT: table.counts[levels, int(state.spec.weight_unit is None)][seen],
                columns.WEIGHTS: pack(table.weights[levels][seen]),
                columns.FACTOR_VARIANCES: pack(table.factor_variances[levels][seen]),
                columns.COVARIANCES: pack(table.covariances[levels][seen]),
                columns.RANGES: pack(table.ranges[levels][seen]),
                columns.COUPLINGS: pack(table.couplings[levels][seen]),
            }
            if table.memory:
                slots = levels.start + np.flatnonzero(seen)
                shard[columns.MEMORY] = pa.array(table.memory(slots), pa.binary())
            with (folder / name / f"rank-{state.group.rank}-{number}.parquet").create() as stream:
                write_plainly(pa.table(shard), stream)
            table.spare_memory()


def measure_terms(
    solver: Solver, watchers: Sequence[Watcher]
) -> tuple[Tally, dict[str, float], dict[str, Array]]:
    """One more pass: the final loss, each term's variance, and samples of the pairs' curves."""
    design, spec = solver.design, solver.state.spec
    tables = {label: design.table([sides]) for label, sides in spec.sides.items()}
    sums = np.zeros((len(tables), 2))
    tally = Tally(solver.state, solver.settings.returns_held_out)
    varying = [
        each.term.label for each in spec.effects if each.term.factorized and each.term.smooth
    ]
    samples = {label: PairSample(spec.sides[label]) for label in varying}
    parameters = np.array([effect.term.parameter for effect in spec.effects])
    for chunk in pass_chunks(design, solver.feed):
        for sample in samples.values():
            sample.add(chunk.columns)
        values = np.stack([chunk.predict(table) for table in tables.values()])
        etas = {name: values[parameters == name].sum(axis=0) for name in spec.modelled}
        distribution, label = design.distribution(chunk, etas), chunk.label
        weights = tally.add(chunk.columns, distribution, label)
        for each in watchers:
            each.add(chunk.columns, distribution, label, weights)
        sums += np.stack([values @ weights, (values * values) @ weights], axis=1)
    means, squares = solver.group.sum(sums).T / tally.finish().weight
    variances = dict(zip(tables, np.maximum(squares - means**2, 0).tolist(), strict=True))
    pairs = {f"pairs/{label}": each.coefficients(solver.state) for label, each in samples.items()}
    return tally, variances, pairs


def term_estimates(
    solver: Solver, inference: Inference, variances: dict[str, float]
) -> dict[str, TermEstimate]:
    spec, found = solver.state.spec, {}
    priors = {prior.side: prior for prior in all_sides(solver.priors)}
    for label, sides in spec.sides.items():
        term, sd = sides[0].term, None
        unit = spec.response[term.parameter].unit
        lam: dict[str, float] = {}
        for side in sides:
            prior = priors[side]
            suffix = f":{term.keys[side.number][0]}" if term.factorized else ""
            weights = prior.lam if prior.fixed else prior.precisions / prior.precision_per_lam
            lam |= {name + suffix: float(w) for name, w in zip(prior.names, weights, strict=True)}
            lam |= {prior.names[number]: 0.0 for number in prior.held}
        if len(term.keys) == 1 and not (term.smooth or term.absorbed):
            sd = float(
                np.sqrt(solver.priors[side.block].covariance()[side.start, side.start])
                * unit
                / sides[0].effect.basis.divisor
            )
        estimate = TermEstimate(
            inference.edf.get(label),
            variances[label] * unit**2,
            lam,
            sd,
            inference.tests.get(label),
            inference.concurvity.get(label),
        )
        found[label] = solver.reported(estimate)
    return found


def correlations(solver: Solver) -> tuple[tuple[str, str, float], ...]:
    found = []
    for prior in (each for block in solver.priors.values() for each in block.correlated):
        labels, sds = (
            [each.side.term.label for each in prior.sides],
            np.sqrt(np.diag(prior.covariance)),
        )
        pairs = combinations(range(len(labels)), 2)
        found += [
            (labels[i], labels[j], float(prior.covariance[i, j] / sds[i] / sds[j]))
            for i, j in pairs
        ]
    return tuple(found)


def model_arrays(
    solver: Solver,
    unseen_features: dict[str, Array],
    moves: dict[str, Array],
    warm: WarmStart | None,
) -> dict[str, Array]:
    """`moves` are the arrays of `purify`."""
    state = solver.state
    arrays = {columns.WEIGHTS: state.replicated[state.spans[GLOBAL]].copy()}
    arrays |= moves | solver.problem.survey.ranges
    if len(aliases := solver.problem.survey.columns.aliases):
        arrays[columns.ALIASES] = aliases
    for name, table in state.tables.items():
        block, covariance = table.block, solver.priors[name].covariance()
        covariance = Move.stored(moves, block).covariance(covariance)
        features = unseen_features.get(name, np.zeros(0))
        attributes = sum(basis.size for basis in block.attributes)
        arrays[f"{name}/prior_mean"] = features @ table.feature_weights
        arrays[f"{name}/attribute_weights"] = table.feature_weights[1 : 1 + attributes]
        arrays[f"{name}/prior_covariances"] = covariance[block.pairs]
        arrays[f"{name}/prior_factor_variances"] = np.diag(covariance)[block.linear_width :]
    for effect in state.spec.effects:
        smooth = effect.basis.first if isinstance(effect.basis, Multiplied) else effect.basis
        if effect.term.keys and effect.term.smooth:
            arrays[f"means/{effect.term.label}"] = solver.problem.survey.means[smooth]
    for sides in state.spec.sides.values():
        if len(sides) > 1:
            for side, rotation in zip(sides, reported_rotations(state, sides, warm), strict=True):
                arrays[f"rotation/{side.name}"] = rotation
    return arrays
