"""Sweeps over the users and the items, with the settings chosen by held-out ranking quality."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from fastr_spark import kernels
from fastr_spark.model.arrays import Array
from fastr_spark.model.click_layout import ClickLayout, line_moments, ridges, user_weights
from fastr_spark.model.estimates import TermEstimate
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.level_noise import level_noise
from fastr_spark.storage.checkpoints import copy_into
from fastr_spark.train.clicks.events import Events
from fastr_spark.train.clicks.quality import RankingQuality
from fastr_spark.train.clicks.search import FLAT, RANK, RIDGE, STIFFNESS, UNSEEN, Search
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.levels.joint.scratch import Scratch
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.priors.means import described_columns
from fastr_spark.train.solver import Inference, Problem, Solver
from fastr_spark.train.stopping import tapered

_STEPS, _LEVELS_AT_ONCE = 3, 1 << 14
_TRIAL_SWEEPS, _LEAST_CLOSING = 6, 4
_MOST_TRIALS, _LEAST_TRIALS = 13, 4
NO_MOMENTS, NO_MEANS = np.zeros((0, 0, 0), np.float32), np.zeros((0, 0), np.float32)


class AlternatingSquares(Solver):
    """Hu, Koren and Volinsky's loss. Unseen pairs enter through one Gramian of the other side."""

    ends_at_last_iteration = False

    @staticmethod
    def new_model(spec: ModelSpec, group: Group, rows: int) -> AdditiveModel:
        return AdditiveModel(spec, group, with_variances=False)

    @staticmethod
    def feed_rows(batch_size: int | None, usual: int) -> int:
        return batch_size or usual

    @staticmethod
    def start_spread(rows_a_weight: float) -> float:
        return 1.0

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        state, scratch = self.state, Scratch(problem.scratch)
        self.layout = layout = ClickLayout(state.spec)
        self.users, self.items = (
            Events(problem, layout, n, scratch) for n in (layout.user, layout.item)
        )
        self.quality = RankingQuality(layout, self.users, self.items, self.group)
        self.events, self.with_held_out = float(problem.feed.total_rows), None
        pairs = [each for each in state.spec.sides.values() if len(each) == 2]
        self.ranked = max(pairs, key=lambda sides: (not sides[0].term.smooth, sides[0].term.dim))
        density = self.events / self.users.table.block.levels / self.items.table.block.levels
        start = {
            RIDGE: 0.45,
            UNSEEN: min(8 * density**0.5, 1.0),
            STIFFNESS: FLAT,
            RANK: self.ranked[0].term.dim,
        }
        names = [RIDGE, UNSEEN] + (
            [STIFFNESS] if any(each.term.smooth for each in layout.effects) else []
        )
        trials = tapered(_MOST_TRIALS, _LEAST_TRIALS, int(self.events))
        self.least_gain = 10 * self.settings.tol
        """Of the items' pass, as a share of the objective that weights of zero have."""
        self.search = Search.along(
            start, names + ([RANK] if self.settings.chooses_rank else []), trials
        )
        self.left, self.closing = _TRIAL_SWEEPS, False
        """The sweeps that remain of this trial, or that the closing must take at least."""
        self.best = {name: scratch.keep(array) for name, array in state.arrays().items()}

    def _start(self, rank: int) -> None:
        """A dimension that is zero on both sides stays so."""
        for table in self.state.tables.values():
            table.weights[:] = table.feature_weights[:] = 0
        table = self.items.table
        for side in table.block.sides:
            if side.term.factorized:
                noise = level_noise(table.codes, side.term.dim, self.settings.seed, side.name)
                noise[:, rank if side in self.ranked else side.term.dim :] = 0
                table.weights[:, side.columns] = 0.02 * np.tile(noise, side.effect.basis.size)

    def _use(self, with_held_out: bool) -> None:
        if with_held_out != self.with_held_out:
            for each in (self.users, self.items):
                each.use(with_held_out)
            self.events = float(self.group.sum(self.users.counts.sum(dtype=float))) or 1.0
            self.moments = line_moments(self.users.lines, self.users.used, self.users.ends)
            self.user_weights = user_weights(
                self.users.counts, self.events / self.users.table.block.levels
            )
            self.weight_of_users = float(self.group.sum(self.user_weights.sum(dtype=float)))
            for segment in self.items.segments:
                self.items.used[segment.rows] *= segment.route.fetch(self.user_weights)[
                    segment.route.inverse
                ]
            self.with_held_out = with_held_out  # type: ignore[assignment]

    def gramian(self, name: str) -> Array:
        """(K, K): the sum of a side's outer products, the users' each times its `moments`."""
        layout, table = self.layout, self.state.tables[name]
        total = np.zeros((len(layout.line),) * 2)
        for levels in slices(len(table.codes), _LEVELS_AT_ONCE):
            vectors = layout.vectors(name, table.weights[levels])
            if name == layout.item:
                total += vectors.T @ vectors
                continue
            weighted = vectors * self.user_weights[levels, None]
            for line in range(self.moments.shape[1]):
                own = layout.line == line
                total[own] += vectors[:, own].T @ (
                    weighted * self.moments[levels, line][:, layout.line]
                )
        return self.group.sum(total)

    def _ridge(self, name: str, settings: dict[str, float]) -> float:
        """That of a typical level. A `RIDGE` of 1 would take the largest singular value of pure
        noise off each of the factors' own."""
        users, items = (each.table.block.levels for each in (self.users, self.items))
        noise = (self.events / users) ** 0.5 + (self.events / items) ** 0.5
        partners = items if name == self.layout.user else self.weight_of_users
        return float(settings[RIDGE] * noise * partners / (users * items) ** 0.5)

    def _solve(self, events: Events, settings: dict[str, float]) -> Array:
        """One side, given the other. Returns this rank's loss on the events from before, and how
        far the objective fell."""
        layout, name, table = self.layout, events.name, events.table
        other = self.state.tables[layout.partner(name)]
        gramian = (settings[UNSEEN] * self.gramian(other.block.name)).astype(np.float32)
        weights = ridges(
            events.counts, self.events / table.block.levels, self._ridge(name, settings)
        )
        penalty, sums = layout.penalty(settings[STIFFNESS]), np.zeros(2)
        for segment in events.segments:
            levels, rows = segment.levels, segment.rows
            vectors, means = layout.vectors(name, table.weights[levels]), NO_MEANS
            if table.features.shape[1]:
                means = layout.vectors(name, table.features[levels] @ table.feature_weights)
            sums += kernels.solve_click_levels(
                events.ends[levels.start : levels.stop + 1] - rows.start,
                segment.route.inverse,
                events.lines[rows],
                events.used[rows],
                layout.vectors(other.block.name, segment.route.fetch(other.rows)),
                layout.line,
                gramian,
                self.moments[levels] if name == layout.user else NO_MOMENTS,
                penalty,
                weights[levels],
                means,
                layout.free(name),
                _STEPS,
                vectors,
            )
            table.weights[levels] = vectors[:, layout.places[name]]
        if table.features.shape[1]:
            features, columns = table.features * weights[:, None], described_columns(table.block)
            gram, right = self.group.sum_all(
                features.T @ table.features, features.T @ table.weights[:, columns]
            )
            ridge = gram[0, 0] / table.block.levels * np.eye(len(gram))
            table.feature_weights[:, columns] = np.linalg.solve(gram + ridge, right)
        return sums

    def iterate(self, iteration: int) -> tuple[float, float | None]:
        """The losses are the events' mean squared error, and 1 less the held-out gain."""
        search, out_of_time = self.search, iteration > self.settings.max_iter - _LEAST_CLOSING
        if not self.closing and (search.is_over or (out_of_time and search.quality is not None)):
            copy_into(self.state.arrays(), self.best)
            self.closing, self.left = True, _LEAST_CLOSING
        settings = search.best if self.closing else search.settings
        self._use(self.settings.returns_held_out and (self.closing or out_of_time))
        # From the best trial's weights, a few sweeps would flatter every weaker penalty.
        if (
            self.left == _TRIAL_SWEEPS
            and not self.closing
            and (iteration > 1 or not self.problem.warm)
        ):
            self._start(int(settings[RANK]))
        self._solve(self.users, settings)
        loss, gain = (self.group.sum(self._solve(self.items, settings)) / self.events).tolist()
        self.left -= 1
        if self.closing or self.left:
            self.converged = self.closing and self.left <= 0 and gain < self.least_gain
            return loss, None
        quality = None if self.with_held_out else self.quality.measure()
        if search.judge(quality or 0.0):
            copy_into(self.best, self.state.arrays())
        search.trials_left *= quality is not None
        self.left = _TRIAL_SWEEPS
        return loss, None if quality is None else 1 - quality

    def finish(self) -> Inference:
        layout, settings, users = self.layout, self.search.best, self.users
        found = Inference(settings=settings | {"mean_strength": users.mean_strength})
        for name in (layout.user, layout.item):
            found.arrays[f"{name}/gramian"] = settings[UNSEEN] * self.gramian(layout.partner(name))
            found.arrays[f"{name}/ridge"] = np.array([self._ridge(name, settings)])
        if not users.table.features.shape[
            1
        ]:  # A new user is the mean one, who likes what is popular.
            total = self.group.sum(users.table.weights.sum(axis=0, dtype=float))
            found.arrays[f"{layout.user}/prior_mean"] = total / users.table.block.levels
        return found

    def reported(self, term: TermEstimate) -> TermEstimate:
        return replace(term, lam={}, sd=None)

    def cautions(self) -> list[str]:
        if self.search.quality:
            return []
        return [
            "Too few events were held out, or `maxIter` is too low, to choose the settings by, "
            "so they are the starting ones."
        ]

    def arrays(self) -> dict[str, Array]:
        return self.state.arrays() | {f"best/{name}": each for name, each in self.best.items()}

    def notes(self) -> dict[str, Any]:
        return {"search": asdict(self.search), "left": self.left, "closing": self.closing}

    def restore(self, notes: dict[str, Any]) -> None:
        self.search, self.left, self.closing = (
            Search(**notes["search"]),
            notes["left"],
            notes["closing"],
        )
