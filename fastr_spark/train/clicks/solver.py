"""Sweeps over the users and the items, with the settings chosen by held-out ranking quality."""

from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fastr_spark import kernels
from fastr_spark.formula.terms import POPULAR, RECENT
from fastr_spark.model import memory
from fastr_spark.model.arrays import Array
from fastr_spark.model.click_layout import (
    CURVES,
    RANK,
    ClickLayout,
    line_moments,
    ranked_effect,
    ridges,
    user_weights,
)
from fastr_spark.model.click_levels import MEAN_STRENGTH
from fastr_spark.model.estimates import Baseline, TermEstimate
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.level_noise import level_noise
from fastr_spark.storage.checkpoints import copy_into
from fastr_spark.train.clicks import remembering
from fastr_spark.train.clicks.blend import Blend, Blender
from fastr_spark.train.clicks.candidates import Shortlist, columns_of_terms
from fastr_spark.train.clicks.cautions import click_cautions
from fastr_spark.train.clicks.events import Events
from fastr_spark.train.clicks.future import Pace, hold_out_future, never_fading, pull_in_stray_times
from fastr_spark.train.clicks.questions import Questions
from fastr_spark.train.clicks.search import FLAT, RIDGE, STIFFNESS, UNSEEN, Search
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.levels.joint.scratch import Scratch
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.parallel.tables import Table
from fastr_spark.train.priors.means import described_columns
from fastr_spark.train.solver import Inference, Problem, Solver
from fastr_spark.train.stopping import tapered

_STEPS, _LEVELS_AT_ONCE = 3, 1 << 14
_TRIAL_SWEEPS, _LEAST_CLOSING = 6, 4
_MOST_TRIALS, _LEAST_TRIALS = 13, 4
_FIRST_RIDGE = 0.5
"""Of the largest singular value of pure noise. A ridge of 1 would leave no noise in the factors,
and no weak taste either. The best values on real sets lie on both sides of this."""
NO_MOMENTS, NO_MEANS = np.zeros((0, 0, 0), np.float32), np.zeros((0, 0), np.float32)


class AlternatingSquares(Solver):
    """Hu, Koren and Volinsky's loss. Unseen pairs enter through one Gramian of the other side."""

    ends_at_last_iteration = False
    maximises_likelihood = False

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
        self.strays, self.half_lives = 0, never_fading()
        if self.users.is_timed:
            self._look_at_times()
        self.with_held_out: bool | None = None
        self._use(with_held_out=False)
        self.questions = Questions(self.users, self.items, self.half_lives)
        self.blend = Blend.unchecked(columns_of_terms(layout))
        self.ranked, chooses = ranked_effect(state.spec), self.settings.chooses_rank
        density = self.events / self.users.table.block.levels / self.items.table.block.levels
        start = {
            RIDGE: _FIRST_RIDGE,
            # The unseen pairs then weigh more than the events, and the more so as those are few.
            UNSEEN: min(8 * density**0.5, 1.0),
            STIFFNESS: FLAT,
            RANK: self.ranked.term.dim // (2 if chooses else 1),
        }
        names = [RIDGE, UNSEEN] + (
            [STIFFNESS] if any(each.term.smooth for each in layout.effects) else []
        )
        trials = tapered(_MOST_TRIALS, _LEAST_TRIALS, problem.feed.total_rows)
        self.least_gain = 10 * self.settings.tol
        """Of the items' pass, as a share of the objective that weights of zero have."""
        names += [RANK] if chooses else []
        self.search = Search.along(start, names, trials, self.ranked.term.dim)
        self.trial_sweeps = min(max(self.settings.max_iter - _LEAST_CLOSING, 1), _TRIAL_SWEEPS)
        self.left, self.closing = self.trial_sweeps, False
        """The sweeps that remain of this trial, or that the closing must take at least."""
        self.best = {name: scratch.keep(array) for name, array in state.arrays().items()}

    def _look_at_times(self) -> None:
        pace = Pace(self.users)
        self.strays = pull_in_stray_times(self.users, self.items, pace)
        self.half_lives = pace.half_lives()
        if self.settings.returns_held_out:
            hold_out_future(self.users, self.items, pace)

    def _in_full(self, settings: dict[str, float]) -> dict[str, float]:
        """The shorthand drops its curves while they are flat, and the factors above its rank."""
        if not self.settings.chooses_rank:
            return settings
        return settings | {CURVES: float(settings[STIFFNESS] != FLAT)}

    def _start(self) -> None:
        for table in self.state.tables.values():
            table.weights[:] = table.feature_weights[:] = 0
        table = self.items.table
        for side in table.block.sides:
            if side.term.factorized:
                noise = level_noise(table.codes, side.term.dim, self.settings.seed, side.name)
                table.weights[:, side.columns] = 0.02 * np.tile(noise, side.effect.basis.size)

    def _use(self, *, with_held_out: bool) -> None:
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
            self.with_held_out = with_held_out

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
                means = layout.vectors(name, table.prior_means(levels))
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
            table.weights[levels] = layout.weights(name, vectors)
        if table.features.shape[1]:
            self._regress(table, weights)
        return sums

    def _regress(self, table: Table, ridges: Array) -> None:
        """The levels' weights on their features. Each coefficient is shrunk as by one level."""
        columns, slopes = described_columns(table.block), table.feature_weights
        shrinkage = float(self.group.sum(ridges.sum(dtype=float))) / table.block.levels

        def left_over() -> Array:
            parts = [table.deviations(each)[:, columns] for each in table.parts()]
            return np.vstack(parts) * ridges[:, None]

        gram, right = self.group.sum_all(
            table.features.T * ridges @ table.features, table.features.T @ left_over()
        )
        cells = np.ix_(np.arange(len(slopes))[table.dense], columns)
        matrix = gram + shrinkage * np.eye(len(gram))
        slopes[cells] += np.linalg.solve(matrix, right - shrinkage * slopes[cells])
        for each in table.wide:
            sizes, right = self.group.sum_all(each.sums(ridges), each.sums(left_over()))
            step = (right - shrinkage * slopes[each.rows, columns]) / (sizes + shrinkage)[:, None]
            slopes[each.rows, columns] += step

    def iterate(self, iteration: int) -> tuple[float, float | None]:
        """The losses are the events' mean squared error, and 1 less the held-out gain."""
        if not self.closing and self._is_search_over(iteration):
            self._begin_closing()
        settings = self.search.best if self.closing else self.search.settings
        self.layout = ClickLayout(self.state.spec, self._in_full(settings))
        is_final = self.closing or self.settings.max_iter == 1
        self._use(with_held_out=self.settings.returns_held_out and is_final)
        # From the best trial's weights, a few sweeps would flatter every weaker penalty.
        begins_trial = self.left == self.trial_sweeps and not self.closing
        if begins_trial and (iteration > 1 or not self.problem.warm):
            self._start()
        self._solve(self.users, settings)
        loss, gain = (self.group.sum(self._solve(self.items, settings)) / self.events).tolist()
        self.left -= 1
        if self.closing or self.left:
            self.converged = self.closing and self.left <= 0 and gain < self.least_gain
            return loss, None
        quality = self._end_trial(settings)
        return loss, None if quality is None else 1 - quality

    def _is_search_over(self, iteration: int) -> bool:
        is_out_of_time = iteration > self.settings.max_iter - _LEAST_CLOSING
        return self.search.is_over or (is_out_of_time and self.search.quality is not None)

    def _begin_closing(self) -> None:
        """Goes back to the best trial, and sets `blend` while the held-out events are unseen."""
        copy_into(self.state.arrays(), self.best)
        self.closing = True
        self.left = _LEAST_CLOSING
        self.blend = self._blender(self.search.best).run()

    def _end_trial(self, settings: dict[str, float]) -> float | None:
        """Moves the search on. Returns the trial's quality, if any held-out events can tell it."""
        quality = None if self.with_held_out else self._blender(settings).quality()
        if self.search.judge(quality or 0.0):
            copy_into(self.best, self.state.arrays())
        if quality is None:
            self.search.trials_left = 0
        self.left = self.trial_sweeps
        return quality

    @property
    def _kinds(self) -> list[str]:
        """Of the terms that remember events."""
        return list(self.state.spec.memory.names) if self.state.spec.memory else []

    def _records(self) -> Array:
        return remembering.item_records(
            self.users, self.items, self.half_lives, RECENT in self._kinds, self.problem.scratch
        )

    @cached_property
    def _shortlist(self) -> Shortlist:
        return Shortlist(self.questions, self._records())

    def _blender(self, settings: dict[str, float]) -> Blender:
        """The tables must have the weights of a trial, which have not seen the held-out events."""
        layout = ClickLayout(self.state.spec, self._in_full(settings))
        found, columns = self._shortlist.candidates(layout), columns_of_terms(layout)
        return Blender(found, columns, self._kinds, self.users.is_timed, self.group)

    def finish(self) -> Inference:
        layout, settings, users = self.layout, self._in_full(self.search.best), self.users
        found = Inference(
            settings=settings | {MEAN_STRENGTH: users.mean_strength}, baselines=self.blend.baselines
        )
        for name, table in self.state.tables.items():
            found.arrays[f"{name}/gramian"] = settings[UNSEEN] * self.gramian(layout.partner(name))
            found.arrays[f"{name}/ridge"] = np.array([self._ridge(name, settings)])
            found.arrays[f"{name}/mean_count"] = np.array([self.events / table.block.levels])
        # A new user is the mean one, who likes what is popular.
        if not users.table.features.shape[1]:
            total = self.group.sum(users.table.weights.sum(axis=0, dtype=float))
            found.arrays[f"{layout.user}/prior_mean"] = total / users.table.block.levels
        if self._kinds:
            found.arrays |= self._remember()
        return found

    def _remember(self) -> dict[str, Array]:
        records, columns = self._records(), columns_of_terms(self.layout)
        self.users.table.memory = partial(remembering.pasts, self.users)
        self.items.table.memory = lambda slots: [each.tobytes() for each in records[slots]]
        weights = {kind: self.blend.weights[:, span] for kind, span in columns.items()}
        # The intercept is the first effect, and has no key.
        weights[memory.EFFECTS] = np.insert(weights[memory.EFFECTS], 0, 1.0, axis=1)
        return {memory.weights_name(kind): each for kind, each in weights.items()} | {
            memory.FOR_NEW_USERS: memory.for_new_users(weights[POPULAR]),
            memory.HALF_LIVES: self.half_lives,
            memory.END: np.array([remembering.last_time(self.users)]),
            memory.RIVAL: self.blend.rival,
        }

    def reported(self, term: TermEstimate) -> TermEstimate:
        return replace(term, lam={}, sd=None)

    def cautions(self) -> list[str]:
        is_checked = bool(self.search.quality) and self.trial_sweeps == _TRIAL_SWEEPS
        return click_cautions(self.blend.baselines, self._kinds, is_checked, self.strays)

    def arrays(self) -> dict[str, Array]:
        return self.state.arrays() | {f"best/{name}": each for name, each in self.best.items()}

    def notes(self) -> dict[str, Any]:
        blend = self.blend.weights.tolist(), self.blend.rival.tolist()
        return {
            "search": asdict(self.search),
            "left": self.left,
            "closing": self.closing,
            "blend": [*blend, [asdict(each) for each in self.blend.baselines]],
        }

    def restore(self, notes: dict[str, Any]) -> None:
        self.search, self.left, self.closing = (
            Search(**notes["search"]),
            notes["left"],
            notes["closing"],
        )
        if "blend" in notes:  # Released checkpoints have none.
            weights, rival, baselines = notes["blend"]
            scores = tuple(Baseline(**each) for each in baselines)
            self.blend = Blend(np.array(weights), np.array(rival), scores)
