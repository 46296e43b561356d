"""One Newton step of the replicated weights and of all sharded keys without factors."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastr_spark import kernels
from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.families.coupled import Information
from fastr_spark.model.families.response import Distribution
from fastr_spark.train.feed.batches import Feed, slices
from fastr_spark.train.feed.placement import Placement
from fastr_spark.train.feed.sorting import run_basis, sorted_feed
from fastr_spark.train.levels.global_system import GlobalPrior
from fastr_spark.train.levels.joint import laplace, sizes
from fastr_spark.train.levels.joint.chain import Chain, Link, times
from fastr_spark.train.levels.joint.equations import LevelEquations
from fastr_spark.train.levels.joint.integration import (
    has_one_number_a_level,
    integrated_parameters,
    integrates_levels,
    moved_parameters,
)
from fastr_spark.train.levels.joint.nesting import Nesting, chains_of
from fastr_spark.train.levels.joint.observing import (
    InformationChoice,
    damping,
    has_flat_level,
    is_definite,
)
from fastr_spark.train.levels.joint.posterior import KeyPosterior
from fastr_spark.train.levels.joint.precision import EXACT, precision_for
from fastr_spark.train.levels.joint.quadrature import integrate
from fastr_spark.train.levels.joint.rows import Segment, WorkingRows
from fastr_spark.train.levels.joint.scratch import Scratch
from fastr_spark.train.levels.passes import Alone, LevelMoments, Pass, Step
from fastr_spark.train.likelihood import Corrections, Tally, scored
from fastr_spark.train.parallel.design import Lookup
from fastr_spark.train.parallel.routes import Route
from fastr_spark.train.priors.means import described_columns
from fastr_spark.train.solver import Problem

_OBSERVED_TURNS = 3
_LEAST_SHARED_ROWS = 1 << 15
# Below this posterior variance a level's likelihood is as good as Gaussian.
_GAUSSIAN_VARIANCE = 2e-3


class JointPass(Pass):
    """With `b = [Z'WX, g]` for the replicated design X and the levels' gradient g, `solved` is
    `A^-1 b`. The levels' step is its last column, less the others times the replicated step."""

    def __init__(self, problem: Problem, names: Sequence[str], nesting: Nesting) -> None:
        state, scratch = problem.state, Scratch(problem.scratch)
        self.tables = {name: state.tables[name] for name in names}
        chains = [
            _chain(problem, each, nesting, scratch) for each in chains_of(self.tables, nesting)
        ]
        feed, shared = problem.feed, len(state.replicated)
        if chains:
            inner = chains[0].inner
            placement = Placement.balanced(inner.table, state.group)
            basis = run_basis(state.spec, inner.table.block) if len(chains) > 1 else None
            feed = sorted_feed(feed, inner.name, placement, problem.scratch, within=basis)
        super().__init__(state.design, _in_segments(feed, chains, shared), self.tables)
        self.rows = WorkingRows(chains, scratch, state.group, precision_for(state.spec, True).dtype)
        self.equations = LevelEquations(
            self.rows, state.group, feed.total_rows, problem.settings.seed
        )
        self.coupling = [scratch.zeros((c.inner.levels, c.path, shared + 1)) for c in chains]
        self.right, self.solved = (
            scratch.zeros((self.equations.size, shared + 1)) for _ in range(2)
        )
        self.links = {link.name: link for chain in chains for link in chain.links}
        self.marginal = integrates_levels(state.spec)
        self.is_eliminated, self.choice = False, InformationChoice(state.spec.response.is_coupled)
        # With no variance to estimate, a precise first step is the whole solution.
        self.is_direct = self.quadratic and not self.equations.probes
        self.negligible_move = problem.settings.tol / 5 if self.is_direct else 0.0
        self.bends = self.marginal
        """Whether any level is so unsure that Laplace's term counts."""
        self.third_derivatives: list[Array] = []
        self.variances: laplace.RowVariances | None = None

    def gather(self, with_held_out: bool, corrections: Corrections) -> Tally:
        state, chains = self.design.state, self.rows.chains
        size, tally = len(state.replicated), Tally(state, with_held_out, corrections)
        system, self.with_held_out = np.zeros((size, size + 1)), with_held_out
        for sums in (*self.coupling, *(chain.inner.front for chain in chains)):
            sums.fill(0)

        def scored_segments() -> Iterator[tuple[Segment, dict[str, Array]]]:
            for number, batch in enumerate(self.feed.batches()):
                lookup = Lookup(self.design, batch).fetch()
                yield self.rows.segment(number, lookup), self._score(number, lookup, tally)

        sums_of = state.group.map(lambda pair: pair[0].sums(pair[1]), scored_segments())
        for number, (crossed, fronts) in enumerate(sums_of):
            segment = self.rows.segments[number]
            system += crossed[segment.ends[-2] :]
            for place, chain in enumerate(chains):
                segment.send(crossed, place, self.coupling[place])
                segment.send(fronts[place], place, chain.inner.front)
        matrices = (each for segment in self.rows.segments for each in segment.matrices.values())
        curvature = sum(len(each.parameters) * each.weight.sum() for each in matrices)
        self.sums, self.is_eliminated = (system, curvature), False
        return tally.finish()

    def eliminate_levels(self) -> None:
        """Not part of `gather`, whose sums are thrown away if the last step did harm."""
        if self.is_eliminated:
            return
        self.is_eliminated = True
        (system, curvature), chains = self.sums, self.rows.chains
        size, self.log_ratio = len(system), self.equations.eliminate()
        for chain, paths, right in zip(
            chains, self.coupling, self.equations.split(self.right), strict=True
        ):
            for part in slices(size + 1, self.equations.panel):
                right[:, part] = chain.from_paths(paths[:, :, part])
        for name, right in self.equations.by_key(self.right).items():
            right[:, :, -1] -= self._prior_gradient(name)
        self.solved[:, -1] = 0
        precision = precision_for(self.design.spec, self.may_be_last)
        tolerances = np.full(size + 1, precision.coupling)
        tolerances[-1] = precision.coupling if self.is_direct else precision.step
        floor = self.negligible_move**2 * float(self.design.state.group.sum(curvature))
        reduction = self.equations.solve(self.right, self.solved, tolerances, floor)
        self._reduce(system[:, :-1], system[:, -1], reduction, curvature)

    def _prior_gradient(self, name: str) -> Array:
        return self.tables[name].deviations(slice(None)) @ self.links[name].prior.matrix()

    def _score(self, number: int, lookup: Lookup, tally: Tally) -> dict[str, Array]:
        """Each parameter's weighted scores. Also fills the segment's weights."""
        segment, end = self.rows.segments[number], 0
        spec = self.design.spec
        scores = {name: np.empty(segment.rows) for name in spec.modelled}
        bending = integrated_parameters(spec)
        if self.marginal and number == len(self.third_derivatives):
            lines = len(bending) * len(moved_parameters(spec)) + 1
            self.third_derivatives.append(self.rows.scratch.zeros((lines, segment.rows)))
        for chunk in lookup.chunks():
            part = slice(end, end := end + len(chunk))
            at, label = self.design.distribution(chunk), chunk.label
            weights = tally.add(chunk.columns, at, label)
            found, information = self._derivatives(at, label, tally.corrections)
            for name, score in found.items():
                scores[name][part] = score * weights
            for matrix in segment.matrices.values():
                if spec.serial:  # The rows change with the correlation.
                    matrix.entries[:, part] = chunk.value[matrix.sources]
                matrix.weight[part] = _weight_of(matrix.parameters, information) * weights
            if self.bends and spec.response.is_coupled:
                self.third_derivatives[number][:, part] = weights * laplace.coupled_derivatives(
                    at,
                    label,
                    bending,
                    spec.modelled,
                    None if self.choice.observes else information[MEAN, MEAN],
                )
            elif self.bends:
                third = laplace.derivatives(at, label, found[MEAN], information[MEAN, MEAN])
                self.third_derivatives[number][:, part] = third * weights
        return scores

    def _derivatives(
        self, at: Distribution, label: Array, corrections: Corrections
    ) -> tuple[dict[str, Array], Information]:
        names = self.design.spec.modelled
        if self.choice.observes:
            return at.scores(label, names), at.observed_information(label, names)
        if at.response.is_coupled:
            return at.scores(label, names), at.expected_information(names)
        found = {name: scored(at, name, label, corrections) for name in names}
        return (
            {name: score for name, (score, _) in found.items()},
            {(name, name): np.maximum(own, 1e-20) for name, (_, own) in found.items()},
        )

    def _allow_for_levels(self, tally: Tally, prior: GlobalPrior) -> Tally:
        """The levels' covariance given the replicated weights, and its part in the score."""
        equations, self.posteriors = self.equations, {}
        self.marginal_gradient, self.replicated_for_update = np.zeros(len(self.gradient)), None
        if self.marginal and self.variances is None:
            self.variances = laplace.RowVariances(equations, self.design.spec)
        if self.variances and not equations.chains:
            self.variances.start(None)
        for chain in equations.chains:
            for number, covariance in enumerate(chain.path_covariances()):
                self.posteriors[chain.links[number].name] = KeyPosterior(
                    chain.links[number:], covariance
                )
                if self.variances and chain is equations.chains[0] and not number:
                    self.variances.start(covariance)
        for true, own in equations.spread(precision_for(self.design.spec, self.may_be_last)):
            padded = np.concatenate([np.zeros((equations.first, own.shape[1])), own])
            for name, columns in equations.by_key(true).items():
                self.posteriors[name].add(columns, 1.0)
            for chain in equations.chains[1:]:
                for link in chain.links:
                    self.posteriors[link.name].add(equations.by_key(padded)[link.name], -1.0)
            if self.variances:
                self.variances.add(true)
        self.log_ratio -= equations.krylov.log_determinants / equations.group.size
        self.for_update: dict[str, tuple[Array, Array]] = {}
        if self._suits_quadrature():
            self._integrate(tally)
        elif self.variances:
            self._add_laplace_term(self.variances, prior)
        if self.design.spec.response.is_coupled:
            self.reduced += damping(self.design.spec, self.gradient + self.marginal_gradient)
        return tally

    def step(
        self, tally: Tally, prior: GlobalPrior, may_overshoot: bool, moves: bool = True
    ) -> Step:
        if self.choice.observes and np.isfinite(tally.total_loss) and not self._is_definite(prior):
            self.choice.retreat()
            self.solved.fill(0)
            self.equations.krylov.converged = True
            tally = self.gather(self.with_held_out, tally.corrections)
        taken = super().step(tally, prior, may_overshoot, moves)
        self.choice.note(abs(taken.decrement), self.curvature)
        return taken

    def _is_definite(self, prior: GlobalPrior) -> bool:
        self.eliminate_levels()
        is_flat = not (self.equations.krylov.converged and np.isfinite(self.log_ratio))
        is_flat |= any(has_flat_level(link) for link in self.links.values())
        if self.design.state.group.max(is_flat):
            return False
        precision = self.reduced + prior.matrix + damping(self.design.spec, self.gradient)
        return is_definite(precision[np.ix_(prior.free, prior.free)])

    def _suits_quadrature(self) -> bool:
        if not has_one_number_a_level(self.design.spec):
            return False
        (link,), group = self.links.values(), self.design.state.group
        variances = link.inverse[:, 0, 0]
        # Nodes around a mode that is still far off would miss the posterior.
        unsettled = group.max(np.any(self.solved[:, -1] ** 2 > 2 * variances))
        return bool(
            not unsettled
            and group.sum(variances.sum()) > _GAUSSIAN_VARIANCE * link.table.block.levels
        )

    def _integrate(self, tally: Tally) -> None:
        (link,), group = self.links.values(), self.design.state.group
        found = integrate(self.design, self.feed, self.rows, self.solved[:, -1], self.with_held_out)
        self.marginal_gradient, tally.scores = found.gradient - self.gradient, found.tally.scores
        tally.corrections = Corrections()
        penalty = np.sum(link.table.deviation_squares() * link.prior.matrix())
        self.log_ratio = 2 * (found.log_likelihood + tally.total_loss / group.size) + penalty
        posterior = self.posteriors[link.name]
        link.table.covariances[:] = found.variances[:, None, None]
        posterior.total = np.array([[found.variances.sum()]])
        self.for_update[link.name] = posterior.total, np.array([[found.means @ found.means]])
        if found.curvature is None:
            return
        # The information splits into what varies within levels, and what they share.
        own, precision = np.maximum(link.front[:, 0], 1e-100), link.prior.matrix()[0, 0]
        shared = precision * np.maximum(
            1 - precision * found.variances[:, None], 0.1 * link.inverse[:, 0] * own
        )
        taken, between = np.zeros((2, *self.conditional.shape))
        for levels in slices(len(own), max(sizes.SEGMENT_NUMBERS // 4 // len(taken), 1)):
            means = self.right[levels, :-1] / own[levels]
            taken += means.T @ (means * own[levels])
            between += means.T @ (means * shared[levels])
        taken, between = group.sum_all(taken, between)
        within = (self.conditional - taken) * (found.curvature / self.curvature)
        self.reduced = within + between

    def _add_laplace_term(self, variances: laplace.RowVariances, prior: GlobalPrior) -> None:
        """Keys among the replicated weights are integrated out too. `shifts` say how the mode
        moves the term, which the penalty update must allow for."""
        state, equations = self.design.state, self.equations
        coupled, keyed = self.solved[:, :-1], slice(state.spec.shared.width, None)
        given = prior.holding(slice(state.spec.shared.width)).posterior(self.reduced)
        count = len(given[keyed])
        is_unsure = count > _GAUSSIAN_VARIANCE * self.curvature
        self.bends = is_unsure or bool(equations.chains)
        if not self.bends:
            self.replicated_for_update = given, np.zeros(len(given))
            return
        if is_unsure:
            values, axes = np.linalg.eigh(given[keyed, keyed])
            root = np.zeros((len(given), count))
            root[keyed] = axes * np.sqrt(np.maximum(values, 0))
            for part in slices(count, equations.panel):
                variances.add(-coupled @ root[:, part], root[:, part])
        rows: list[Array] = variances.slopes([each[:-1] for each in self.third_derivatives])
        excess = [each[-1] for each in self.third_derivatives]
        by_levels, by_replicated = variances.transposed_product(rows)
        # The mode moves by the observed information, which the equations hold only if expected.
        canonical = not state.group.max(
            max((np.abs(each).max(initial=0) for each in excess), default=0)
        )
        shifts, shift = np.zeros(by_levels.shape), np.zeros(len(given))
        for turn in range(1 if canonical else _OBSERVED_TURNS):
            if turn:
                moves = variances.product(shifts, shift)
                corrected = [each.copy() for each in rows]
                for slopes, more, move in zip(corrected, excess, moves, strict=True):
                    slopes[0] -= more * move
                by_levels, by_replicated = variances.transposed_product(corrected)
            marginal_gradient = state.group.sum(by_replicated - coupled.T @ by_levels[:, 0])
            shift = given @ marginal_gradient
            equations.solve(by_levels, shifts, np.array([EXACT.step / 10]))
            shifts -= coupled @ shift[:, None]
        self.marginal_gradient = marginal_gradient - self.reduced @ shift
        self.marginal_gradient[keyed], self.replicated_for_update = 0, (given, shift)
        couplings, steps = equations.by_key(self.solved), equations.by_key(shifts)
        for name, posterior in self.posteriors.items():
            added = posterior.add(couplings[name][:, :, :-1], given, keeps=False) if count else 0
            modes = self.tables[name].deviations(slice(None)) + couplings[name][:, :, -1]
            moved = modes.T @ steps[name][:, :, 0]
            self.for_update[name] = posterior.total + added, modes.T @ modes + moved + moved.T

    def coupling_of(self, name: str) -> Array:
        return self.equations.by_key(self.solved)[name][:, :, :-1]

    def alone(self, name: str) -> Alone:
        if len(self.tables) == 1:
            return super().alone(name)
        link, crossed = self.links[name], self.equations.by_key(self.right)[name][:, :, :-1]
        chain = next(each for each in self.rows.chains if link in each.links)
        own = chain.own_information(link)
        inverse, reduction = np.empty(own.shape), np.zeros(self.conditional.shape)
        kernels.invert_levels(own, np.zeros(own.shape[:2]), link.prior.bordered(), inverse)
        for levels in link.table.parts():
            coupling = times(inverse[levels], crossed[levels])
            reduction += np.tensordot(crossed[levels], coupling, ((0, 1), (0, 1)))
        reduced = self.conditional - self.design.state.group.sum(reduction)
        return Alone(reduced, lambda: times(inverse, crossed), inverse[:, *link.table.block.pairs])

    def _complete(
        self, replicated_step: Array, covariance: Array, longest: float, share: float
    ) -> Array:
        change, self.solved_fully = np.zeros(2), self.equations.krylov.converged
        self.equations.krylov.converged = True
        for name, solved in self.equations.by_key(self.solved).items():
            table, prior, posterior = (
                self.tables[name],
                self.links[name].prior,
                self.posteriors[name],
            )
            step = solved @ np.append(-replicated_step, 1)
            step *= np.minimum(1, longest / np.maximum(np.abs(step).max(axis=1), 1e-30))[:, None]
            self.steps[name][:] = step
            change += (
                np.sum(self._prior_gradient(name) * step),
                0.5 * np.sum(step @ prior.matrix() * step),
            )
            described = described_columns(table.block)
            kept = table.covariances[:, 1, np.diag(table.block.pair_positions)[described]]
            self.learnt[name] = np.clip(1 - kept * np.diag(prior.matrix())[described], 0, 1)
            posterior.add(solved[:, :, :-1], covariance)
            self.moments[name] = LevelMoments(
                posterior.total,
                len(table.codes) * prior.covariance(),
                np.zeros((0, 3)),
                self.for_update.get(name),
            )
        self._keep_absorbed_variances()
        return change

    def _keep_absorbed_variances(self) -> None:
        """Fixed effects can trade constants with each other, so only their variances given all
        other weights mean anything."""
        for chain in self.rows.chains if self.design.spec.absorbed else ():
            own = chain.from_paths(np.einsum("lii->li", chain.inner.front)[:, :, None])
            for link, information in zip(chain.links, chain.split(own), strict=True):
                if link.width == 1 and link.table.block.sides[0].term.absorbed:
                    link.table.covariances[:] = 1 / (information + link.prior.matrix())


def _weight_of(parameters: tuple[str, ...], information: Information) -> Array:
    """Of a matrix of the rows. `Matrix.parameters` explains it."""
    if len(parameters) == 2:
        return information[parameters[0], parameters[1]]
    (name,) = parameters
    shared = (each for pair, each in information.items() if pair.count(name) == 1)
    return information[name, name] - sum(shared)


def _chain(problem: Problem, names: Sequence[str], nesting: Nesting, scratch: Scratch) -> Chain:
    tables, links = problem.state.tables, []
    for number, name in enumerate(names):
        path, outward = sum(tables[each].block.width for each in names[number:]), None
        if number + 1 < len(names):
            outer = names[number + 1]
            outward = Route(nesting[name, outer], tables[outer].block.levels, problem.state.group)
        links.append(Link(tables[name], problem.priors[name], path, outward, scratch))
    return Chain(links)


def _in_segments(feed: Feed, chains: Sequence[Chain], shared: int) -> Feed:
    """Batches small enough that the paths which one meets fit in memory."""

    def numbers(rows: int) -> int:
        met = [min(rows, each.inner.table.block.levels) * each.path for each in chains]
        return sum(met) * max(shared + 1, 16, *(each.path for each in chains))

    rows = min(feed.batch_rows, 1 << 18)
    if feed.group.cores > 1:  # Two for each core, so that none waits long for the last.
        share = feed.total_rows // (2 * feed.group.cores * feed.group.size) + 1
        rows = min(rows, max(share, _LEAST_SHARED_ROWS))
    while rows > 256 and numbers(rows) > sizes.SEGMENT_NUMBERS:
        rows //= 2
    return feed.in_batches_of(rows)
