"""Robust and clustered errors: the variance of the global weights' score, as the rows show it.

With all level effects integrated out, a row's score is `(x - K'z) s`. Here s is its score by the
predictor, x and z are its global and level columns, and K says how far the levels fall as a global
weight rises. The covariance is `V (sum of those scores' squares + the priors' part) V`, where V is
the model's own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastr_spark import kernels
from fastr_spark.model.arrays import LABEL, WEIGHT, Array
from fastr_spark.model.families.base import TRIALS
from fastr_spark.model.families.response import Distribution
from fastr_spark.train.feed.batches import Batch, Feed, length
from fastr_spark.train.levels.global_system import GlobalColumns
from fastr_spark.train.levels.joint.nesting import lies_within
from fastr_spark.train.levels.joint.scratch import Scratch
from fastr_spark.train.newton.posterior import Fit
from fastr_spark.train.parallel.design import Lookup, row_weights
from fastr_spark.train.parallel.routes import Route, owned_codes

_NUMBERS_A_BATCH = 1 << 23
# In standardised units. Such a fixed effect has run off, as that of a level with only zeros does.
_UNBOUNDED_VARIANCE = 1e3
_FEW_CLUSTERS, _OF_MANY = 2.5, 10


class _Scored(NamedTuple):
    batch: Batch
    scores: Array
    """(rows, global weights), weighted."""
    typical: list[Array]
    """The same for each parameter, at the size that the model expects of a row's score."""
    repeats: Array
    says_anything: Array


class Sandwich:
    """`meat` (global weights, global weights) has all of the middle but the global priors."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.state, self.settings = fit, fit.problem.state, fit.problem.settings
        (self.only,), self.size = fit.passes, self.state.spec.shared.width
        numbers = self.size * (2 + sum(each.block.width for each in self.only.tables.values()))
        rows = min(self.only.feed.batch_rows, max(_NUMBERS_A_BATCH // numbers, 256))
        self.feed: Feed = self.only.feed.in_batches_of(rows)
        codes = self.settings.cluster_codes
        self.nested = [
            name
            for name, table in self.state.tables.items()
            if codes and (name == codes or lies_within(self.feed, table, codes))
        ]
        self.idle = {side.block: self._idle_levels(side.block) for side in self.state.spec.absorbed}
        self.rows = 0.0
        """Those that say something about the global weights."""
        self.clusters = 0
        """Those that have such a row."""
        self.replicated, self.levels = self._moves()
        squares = self._cluster_squares(codes) if codes else self._row_squares()
        self.meat = self.state.group.sum(squares) * self._small_sample_factor() + self._priors()

    def _idle_levels(self, name: str) -> Array:
        """(levels, 1): the fixed effects that fit their rows exactly. fixest drops those rows."""
        table = self.state.tables[name]
        is_single = (table.staged_rows == 1) & ~(self._counts_repeats & (table.training_weight > 1))
        is_unbounded = table.covariances[:, 0, 0] > _UNBOUNDED_VARIANCE
        return (is_single | is_unbounded).astype(np.float32)[:, None]

    @property
    def _counts_repeats(self) -> bool:
        return self.state.spec.weight_unit is None

    def _moves(self) -> tuple[Array, dict[str, Array]]:
        """As each global weight rises: the replicated weights' moves, and the sharded levels'.

        A level that lies within a cluster gets none. Its prior counts as a further row of that
        cluster, and the score of that row cancels what its moves would add.
        """
        posterior, shared = self.fit.posterior, slice(self.size)
        given = posterior.prior.holding(shared).posterior(posterior.information)
        replicated = np.eye(len(given), self.size) - given @ posterior.information[:, shared]
        crossing = [name for name in self.only.tables if name not in self.nested]
        levels = {name: -self.only.coupling_of(name) @ replicated for name in crossing}
        for name in self.state.spans.keys() & self.nested:
            replicated[self.state.spans[name]] = 0
        return replicated, levels

    def _priors(self) -> Array:
        joined, priors = self.replicated[self.size :], self.fit.problem.priors
        found = np.zeros((self.size, self.size))
        for name, moves in self.levels.items():
            found += np.tensordot(moves, priors[name].matrix() @ moves, ((0, 1), (0, 1)))
        of_joined = self.fit.posterior.prior.matrix[self.size :, self.size :]
        return self.state.group.sum(found) + joined.T @ of_joined @ joined

    def _scores(self) -> Iterator[_Scored]:
        design, spec = self.state.design, self.state.spec
        blocks = [spec.shared, *spec.tables.values()]
        columns = {name: GlobalColumns(design, [name], (), blocks) for name in spec.modelled}
        weights_repeat = self._counts_repeats and not self._weights_are_trials()
        for batch in self.feed.batches():
            lookup = Lookup(design, batch).fetch()
            moves, is_idle = (
                np.zeros((len(lookup.weights), self.size)),
                np.zeros(length(batch), bool),
            )
            moves[: lookup.replicated] = self.replicated
            for name, route in lookup.routes.items():
                if name in self.levels:
                    moves[lookup.spans[name]] = route.fetch(self.levels[name]).reshape(
                        -1, self.size
                    )
                if name in self.idle:
                    is_idle |= route.fetch(self.idle[name])[route.inverse, 0] > 0
            chunk, weights = lookup.whole(), row_weights(batch, self.fit.with_held_out)
            at = design.distribution(chunk)
            scores = at.scores(chunk.label, spec.modelled)
            found, typical = np.zeros((len(chunk), self.size)), []
            for name, score in scores.items():
                places, entries = columns[name].of(chunk)
                ends = np.arange(len(chunk) + 1) * len(places)
                parts = entries.T.ravel(), places.T.ravel(), ends
                slopes = sparse.csr_matrix(parts, (len(chunk), len(moves))) @ moves
                found += slopes * (score * weights)[:, None]
                if self.settings.cluster_codes:
                    typical.append(
                        slopes * np.sqrt(_information(at, name, chunk.label) * weights)[:, None]
                    )
            repeats = weights / batch.get(TRIALS, 1) if weights_repeat else 1.0 * (weights > 0)
            self.rows += float(repeats @ ~is_idle)
            yield _Scored(batch, found, typical, repeats, (repeats > 0) & ~is_idle)

    def _weights_are_trials(self) -> bool:
        """They are if the labels are shares. A row is then one observation."""
        columns = self.feed.dtypes
        if (
            not self.state.spec.response.family.takes_trials
            or TRIALS in columns
            or WEIGHT not in columns
        ):
            return False
        has_shares = [np.any(batch[LABEL] % 1) for batch in self.feed.batches()]
        return bool(self.state.group.max(any(has_shares)))

    def _row_squares(self) -> Array:
        squares = np.zeros((self.size, self.size))
        for _, scores, _, repeats, _ in self._scores():
            squares += scores.T @ (scores / np.maximum(repeats, 1e-300)[:, None])
        return squares

    def _cluster_squares(self, codes: str) -> Array:
        """Each rank sums the scores of the clusters that it owns, as if they were levels."""
        clusters, group = self.settings.errors.clusters, self.state.group
        covariance = self.fit.posterior.covariance[
            : self.size, list(self.state.spec.coefficient_names)
        ]
        shape = len(owned_codes(clusters, group)), self.size + covariance.shape[1] + 1
        totals = Scratch(self.fit.problem.scratch).zeros(shape)
        for batch, scores, typical, _, says_anything in self._scores():
            route = Route(batch[codes], clusters, group)
            here = np.zeros((route.count, shape[1]))
            variances = np.sum([(each @ covariance) ** 2 for each in typical], axis=0)
            lines = np.column_stack([scores, variances, says_anything])
            kernels.add_rows(here, route.inverse, lines)
            route.add(here, totals)
        sums, variances = totals[:, : self.size], totals[:, self.size : -1]
        self.clusters = max(int(group.sum(int(np.count_nonzero(totals[:, -1])))), 2)
        total, squares = group.sum_all(
            variances.sum(axis=0), np.einsum("gc,gc->c", variances, variances)
        )
        self._effective_clusters = total**2 / np.maximum(squares, 1e-300)
        return sums.T @ sums

    def lonely_coefficients(self) -> tuple[int, ...]:
        """Those whose variance comes from a few clusters, whose own residuals hide it. They are
        counted much as Carter, Schnepel and Steigerwald do."""
        if self.clusters < _OF_MANY:
            return ()
        counts = zip(self.state.spec.coefficient_names, self._effective_clusters, strict=True)
        is_free = self.fit.posterior.prior.free
        return tuple(place for place, count in counts if is_free[place] and count < _FEW_CLUSTERS)

    def _small_sample_factor(self) -> float:
        """Stata's and fixest's. Levels within clusters use up no degree of freedom of their own."""
        spec, edf, group = self.state.spec, self.fit.posterior.edf, self.state.group
        counted = [sides[0] for sides in spec.sides.values() if sides[0].block not in self.nested]
        used = sum(edf[side.term.label] for side in counted)
        for side in (side for side in counted if side.term.absorbed):
            floor = self.fit.problem.priors[side.block].matrix()[side.start, side.start]
            own = 1 - floor * self.state.tables[side.block].covariances[:, 0, 0]
            used -= float(group.sum(own @ self.idle[side.block][:, 0]))
        if spec.absorbed and not any(side.term.absorbed for side in counted):
            used += 1
        rows, clusters = float(group.sum(self.rows)), self.clusters
        left = max(rows - used, 1.0)
        return (rows - 1) / left * clusters / (clusters - 1) if clusters else rows / left

    def covariances(self, covariance: Array, conditional: Array) -> tuple[Array, Array]:
        """The robust twins of the model's own. The second, which is given the level effects, is
        stretched as the first is, so that it stays the smaller one."""
        prior = self.fit.posterior.prior.matrix[: self.size, : self.size] / self.fit.variance_factor
        lengths = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        values, axes = np.linalg.eigh(covariance / np.outer(lengths, lengths))
        kept = values > 1e-14 * values.max()
        root = lengths[:, None] * axes[:, kept] * np.sqrt(values[kept])
        inverse = (axes[:, kept] / np.sqrt(values[kept])).T / lengths
        ratios, turns = np.linalg.eigh(root.T @ (self.meat + prior) @ root)
        widen = root @ (turns * np.sqrt(np.maximum(ratios, 0))) @ turns.T @ inverse
        return covariance @ (self.meat + prior) @ covariance, widen @ conditional @ widen.T


def _information(at: Distribution, name: str, label: Array) -> Array:
    own = (
        at.expected_information([name])[name, name]
        if at.response.is_coupled
        else at.score(name, label)[1]
    )
    return np.asarray(np.maximum(own, 0))
