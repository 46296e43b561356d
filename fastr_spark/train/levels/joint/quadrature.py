"""Adaptive Gauss-Hermite quadrature, for a model whose only level term is one number a level.

Laplace's approximation errs where a level has few binary rows or small counts. Here each level's
posterior is taken at nodes around its mode, and the likelihood's score is the rows' mean score.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from fastr_spark import switches
from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.train.feed.batches import Feed
from fastr_spark.train.levels.joint.rows import Segment, WorkingRows
from fastr_spark.train.likelihood import Tally
from fastr_spark.train.parallel.design import Design, Lookup, row_weights


@dataclass(frozen=True)
class Integrals:
    gradient: Array
    """Of the marginal likelihood, by the replicated weights."""
    tally: Tally
    """With the scores of the constant parameters."""
    means: Array
    variances: Array
    """Of each of this rank's levels."""
    curvature: float | None
    """The rows' summed information at the nodes. A coupled family's is too dear to find."""
    log_likelihood: float
    """Of this rank's levels."""


def integrate(
    design: Design, feed: Feed, rows: WorkingRows, modes: Array, with_held_out: bool
) -> Integrals:
    """`modes` (levels,) is how far each level's mode lies from its present weight."""
    state, link = design.state, rows.chains[0].inner
    moving, names = link.table.block.sides[0].term.parameter, state.spec.modelled
    is_coupled = state.spec.response.is_coupled
    count = next(nodes for most, nodes in switches.QUADRATURE_NODES if feed.total_rows <= most)
    nodes, masses = special.roots_hermitenorm(count)
    moves = modes[:, None] + np.sqrt(link.inverse[:, 0]) * nodes

    def at_nodes() -> Iterator[tuple[Segment, Array, Array, Iterator]]:
        for batch, segment in zip(feed.batches(), rows.segments, strict=True):
            chunk, route = Lookup(design, batch).fetch().whole(), segment.routes[0]
            now, label, here = design.distribution(chunk), chunk.label, route.fetch(moves)
            entries = segment.matrices[moving].entries[0]
            moved = (now.moved(entries * move.take(route.inverse), moving) for move in here.T)
            yield segment, label, row_weights(batch, with_held_out), moved

    logs = np.zeros(moves.shape)
    for segment, label, weights, moved in at_nodes():
        route = segment.routes[0]
        route.add(
            np.stack([route.totals(weights * at.log_density(label)) for at in moved], 1), logs
        )
    values = link.table.deviations(slice(None)) + moves
    logs += np.log(masses) + 0.5 * (nodes**2 - link.prior.matrix()[0, 0] * values**2)
    chances = special.softmax(np.nan_to_num(logs, nan=-np.inf), axis=1) if len(logs) else logs

    gradient, tally, curvature = np.zeros(len(state.replicated)), Tally(state, with_held_out), 0.0
    for segment, label, weights, moved in at_nodes():
        route, scores = segment.routes[0], np.zeros((len(names), segment.rows))
        for at, chance in zip(moved, route.fetch(chances).T, strict=True):
            share = weights * chance.take(route.inverse)
            if is_coupled:
                scores += np.where(share > 0, share * [*at.scores(label, names).values()], 0)
                continue
            score, information = at.score(MEAN, label)
            scores += np.where(share > 0, share * score, 0)
            curvature += np.sum(np.where(share > 0, share * information, 0))
            tally.add_scores(at, label, share)
        tally.losses[0, 1] += weights.sum()
        for name, line in zip(names, scores, strict=True):
            gradient += segment.transposed_product(name, line)[segment.ends[-2] :, 0]
    means = (chances * values).sum(axis=1)
    variances = (chances * (values - means[:, None]) ** 2).sum(axis=1)
    gradient, total = state.group.sum_all(gradient, curvature)
    widths = 0.5 * np.log(link.inverse[:, 0, 0] * link.prior.matrix()[0, 0] / (2 * np.pi))
    log_likelihood = np.sum(np.logaddexp.reduce(logs, axis=1) + widths)
    return Integrals(
        gradient,
        tally.finish(),
        means,
        variances,
        None if is_coupled else float(total),
        float(log_likelihood),
    )
