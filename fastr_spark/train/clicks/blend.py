"""How much each term counts in each situation, by how high the held-out events then rank.

A softmax gives the start, since it has one optimum. But it cares as much for the tail of a list as
for its head, so a smooth form of the gain itself has the last word.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from fastr_spark.formula.terms import AGAIN, POPULAR, RECENT
from fastr_spark.holdout.metrics import summed_ndcg
from fastr_spark.holdout.rivals import OWN_PAST, POPULARITY, RECENT_POPULARITY
from fastr_spark.model import memory
from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import Baseline
from fastr_spark.train.clicks.candidates import LISTED, Candidates
from fastr_spark.train.parallel.group import Group

_PULL = 0.25
"""Towards the weights of the step before, for features with a standard deviation of 1."""
_SOFTNESS, _HALVING_PLACES, _FAR_DOWN = 0.2, 4.0, 200
_ROUGHLY, _CLOSELY = {"maxiter": 25, "ftol": 1e-5}, {"maxiter": 100, "ftol": 1e-8}
"""The features of `again` are nearly collinear. Stopped early, their weights would be wherever
rounding had led them, and so differ with the number of workers."""
_ENOUGH_QUESTIONS = 100
"""With fewer, the gain is too noisy to drop a term by, or to speak against the other situations."""
_DEEPER = 30
"""Trials are compared on lists so long, which are less noisy than the first ten."""
_TELLING_QUESTIONS = 300
"""A situation with so many counts half in that."""
_LEAST_REPEATS = 0.01
_HELD_OUT = ("last stretch", "each user's last", "random events")
MODEL = "this model"
_Loss = Callable[[Array], tuple[float, Array]]
"""From the candidates' scores to this rank's loss, and its gradient in them."""


@dataclass(frozen=True)
class Blend:
    weights: Array
    """(situations, features)."""
    rival: Array
    """The weights on `popular`'s parts that did best alone, ahead of the model's end."""
    baselines: tuple[Baseline, ...] = ()

    @classmethod
    def unchecked(cls, columns: dict[str, slice]) -> "Blend":
        weights = np.zeros((len(memory.SITUATIONS), columns[AGAIN].stop))
        weights[:, columns[memory.EFFECTS]] = 1
        return cls(weights, np.eye(len(memory.PARTS[POPULAR]))[2])


class _Contest(NamedTuple):
    """The model and its rivals in one situation, each as its weights on the features."""

    with_repeats: bool
    situation: int
    methods: dict[str, Array]


class Blender:
    """`kinds` are the terms of the formula that remember events. Without any, the other terms keep
    a weight of 1, and the rivals are only scored."""

    def __init__(
        self,
        found: Candidates,
        columns: dict[str, slice],
        kinds: Collection[str],
        is_timed: bool,
        group: Group,
    ) -> None:
        self.columns = columns
        self.kinds = kinds
        self.is_timed = is_timed
        self.group = group
        self.scales = self._spreads(found)
        self.size = len(self.scales)
        found.features[:] /= self.scales
        self.all = found
        self.tuning = found.where(~found.are_reported)
        new, wanted = group.sum(found.counts.sum(axis=0))
        self.has_repeats = new < (1 - _LEAST_REPEATS) * wanted
        self.popular = self._places(POPULAR)

    def _spreads(self, found: Candidates) -> Array:
        real = found.features[found.stands_for > 0]
        count, sums, squares = self.group.sum_all(
            len(real), real.sum(axis=0, dtype=float), np.square(real).sum(axis=0, dtype=float)
        )
        spreads = np.sqrt(np.maximum(squares / max(count, 1) - (sums / max(count, 1)) ** 2, 0))
        return np.where(spreads > 1e-9, spreads, 1).astype(np.float32)

    def _places(self, *kinds: str) -> list[int]:
        """Without a time nothing fades, and the parts that do would repeat the others."""
        sizes = {} if self.is_timed else {POPULAR: 1, AGAIN: 2}
        spans = {kind: range(self.columns[kind].start, self.columns[kind].stop) for kind in kinds}
        return [place for kind, span in spans.items() for place in span[: sizes.get(kind)]]

    def quality(self) -> float | None:
        """Of lists of new items, with the best weights: the geometric mean over the situations."""
        everything = self.tuning.task(with_repeats=False)
        if not self._count(everything):
            return None
        weights = Blend.unchecked(self.columns).weights * self.scales
        tasks = self._fit(everything, weights, self._first_kinds)
        counts = np.array([self._count(each) for each in tasks])
        gains = [self._gain(*each, _DEEPER) for each in zip(tasks, weights, strict=True)]
        logs = np.log((counts * np.array(gains) + 0.1) / (counts + 0.1))
        return float(np.exp(np.average(logs, weights=counts / (counts + _TELLING_QUESTIONS))))

    @property
    def _first_kinds(self) -> list[str]:
        """Buying again cannot move the items that are new, so those are settled first."""
        return [memory.EFFECTS, *(each for each in (POPULAR, RECENT) if each in self.kinds)]

    def _fit(self, everything: Candidates, weights: Array, kinds: list[str]) -> list[Candidates]:
        """Changes the `weights` of these kinds. Each situation starts from what all have in
        common, and stays near it if it has few questions. Returns the situations' questions."""
        free, tasks = self._places(*kinds), [everything.of(each) for each in range(len(weights))]
        if self.kinds and free:
            pooled = weights.mean(axis=0)
            pooled[free] = 0
            weights[:, free] = self._minimise(everything, _softmax(everything), pooled, free)[free]
            for task, own in zip(tasks, weights, strict=True):
                own[:] = self._fitted(task, own, free)
        return tasks

    def run(self) -> Blend:
        """The weights from all questions, with the scores of weights that had not seen theirs."""
        reported = self.all.where(self.all.are_reported)
        baselines = []
        for with_repeats, situation, methods in self._tuned(self.tuning)[1]:
            task = reported.task(with_repeats=with_repeats).of(situation)
            metric = f"ndcg@{LISTED}" + (" with repeats" if with_repeats else "")
            held_out = _HELD_OUT[situation if self.is_timed else memory.WITHIN]
            if count := self._count(task):
                baselines += [
                    Baseline(name, held_out, metric, self._gain(task, weights), count)
                    for name, weights in methods.items()
                ]
        return replace(self._tuned(self.all)[0], baselines=tuple(baselines))

    def _tuned(self, questions: Candidates) -> tuple[Blend, list[_Contest]]:
        start = Blend.unchecked(self.columns)
        weights, rival = start.weights * self.scales, start.rival
        stages = {False: self._first_kinds}
        if self.has_repeats:
            stages[True] = [AGAIN] if AGAIN in self.kinds else []
        contests = []
        for with_repeats, kinds in stages.items():
            everything = questions.task(with_repeats=with_repeats)
            if not self._count(everything):
                continue
            tasks = self._fit(everything, weights, kinds)
            counts = [self._count(each) for each in tasks]
            for situation, (task, count) in enumerate(zip(tasks, counts, strict=True)):
                if count < min(_ENOUGH_QUESTIONS, max(counts)):
                    continue
                rivals = self._rivals(task, situation, with_repeats=with_repeats)
                if self.kinds:
                    weights[situation] = self._checked(
                        task, weights[situation], kinds, rivals, count
                    )
                if RECENT_POPULARITY in rivals and not with_repeats:
                    rival = 1.0 * (rivals[RECENT_POPULARITY][self.columns[POPULAR]] == 1)
                methods = {MODEL: weights[situation].copy()} | rivals
                contests.append(_Contest(with_repeats, situation, methods))
        weights[memory.AHEAD + 1 :, self.popular[1:]] = 0
        return Blend(weights / self.scales, rival), contests

    def _count(self, task: Candidates) -> int:
        return int(self.group.sum((task.counts > 0).sum()))

    def _gain(self, task: Candidates, weights: Array, depth: int = LISTED) -> float:
        """The mean NDCG."""
        order = np.argsort(-(task.features @ weights.astype(np.float32)), axis=1, kind="stable")
        wanted, sizes = (np.take_along_axis(e, order, 1) for e in (task.wanted, task.stands_for))
        ahead = sizes.cumsum(axis=1) - sizes
        total = summed_ndcg(wanted, ahead, length=depth)
        return float(self.group.sum(total)) / max(self._count(task), 1)

    def _rivals(self, task: Candidates, situation: int, *, with_repeats: bool) -> dict[str, Array]:
        alone, (lasting, *fading) = np.eye(self.size), self.popular
        found = {POPULARITY: alone[lasting]}
        if situation == memory.AHEAD and fading:
            tried = [alone[each] + 1e-3 * alone[lasting] for each in fading]
            found[RECENT_POPULARITY] = max(tried, key=lambda each: self._gain(task, each))
        if with_repeats:
            found[OWN_PAST] = alone[self.columns[AGAIN].start + 1]
        return found

    def _fitted(self, task: Candidates, weights: Array, free: list[int]) -> Array:
        task = task.where(np.asarray(task.wanted.any(axis=1)))
        weights = self._minimise(task, _softmax(task), weights, free)
        scores = task.features @ weights.astype(np.float32)
        return self._minimise(task, _smooth_gain(task, scores), weights, free)

    def _checked(
        self,
        task: Candidates,
        weights: Array,
        kinds: list[str],
        rivals: dict[str, Array],
        count: int,
    ) -> Array:
        """Without the terms that add nothing, and not behind any rival that a term can follow."""
        terms = [self._places(kind) for kind in kinds if kind != memory.EFFECTS]
        terms += [[each] for each in self._places(memory.EFFECTS) if memory.EFFECTS in kinds]
        best = self._gain(task, weights)
        for places in terms if count >= _ENOUGH_QUESTIONS else []:
            without = np.where(np.isin(np.arange(self.size), places), 0, weights)
            if without.any() and (gain := self._gain(task, without)) >= best:
                weights, best = without, gain
        for name, rival in rivals.items():
            if (AGAIN if name == OWN_PAST else POPULAR) in kinds:
                weights = self._level_with(task, weights, rival)
        return weights

    def _level_with(self, task: Candidates, weights: Array, rival: Array) -> Array:
        """With just so much more of the rival that it is not ahead. The rest breaks its ties."""
        bar, size = self._gain(task, rival), np.abs(weights).sum() or 1.0
        for share in (0, *3.0 ** np.arange(-2, 6)):
            if self._gain(task, found := weights + share * size * rival) >= bar:
                break
        else:
            # One that knows only the user's past would leave the other items in no order.
            return found if rival[self.columns[AGAIN]].any() else rival
        return found

    def _minimise(self, task: Candidates, loss: _Loss, start: Array, free: list[int]) -> Array:
        """Every rank takes the same steps, since it sees the same sums."""
        flat, weights = task.features.reshape(-1, self.size), start.copy()

        def objective(values: Array) -> tuple[float, Array]:
            weights[free] = values
            value, slopes = loss((flat @ weights.astype(np.float32)).reshape(task.wanted.shape))
            total, gradient = self.group.sum_all(value, slopes.ravel() @ flat)
            moved = values - start[free]
            return float(total + _PULL * moved @ moved), gradient[free] + 2 * _PULL * moved

        # An item may be on its way down, and a user may never want one twice. Nothing else harms.
        signed = (self.popular[0], self.columns[AGAIN].start)
        bounds = [(None if each in signed else 0, None) for each in free]
        weights[free] = optimize.minimize(
            objective,
            start[free],
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=_CLOSELY if self.columns[AGAIN].start in free else _ROUGHLY,
        ).x
        return weights


def _softmax(task: Candidates) -> _Loss:
    totals, is_real = task.wanted.sum(axis=1, keepdims=True), task.stands_for > 0

    def loss(scores: Array) -> tuple[float, Array]:
        scores = np.where(is_real, scores, np.float32(-1e9))
        scores -= scores.max(axis=1, keepdims=True)
        odds = task.stands_for * np.exp(scores)
        sums = np.maximum(odds.sum(axis=1, keepdims=True), 1e-30)
        value = np.sum(totals * np.log(sums), dtype=float) - np.sum(
            task.wanted * scores, dtype=float
        )
        return float(value), odds * (totals / sums) - task.wanted

    return loss


def _smooth_gain(task: Candidates, first_scores: Array) -> _Loss:
    """Less `sum_wanted share / (1 + ahead / 4)`, where another item is ahead by a sigmoid."""
    asker, place = np.nonzero(task.wanted)
    others = task.stands_for[asker]
    others[np.arange(len(asker)), place] = 0
    is_ahead = first_scores[asker] > first_scores[asker, place, None]
    near = (others * is_ahead).sum(axis=1) < _FAR_DOWN
    asker, place, others = asker[near], place[near], others[near]
    shares, rows = task.wanted[asker, place], np.arange(len(asker))
    cells = np.ones(len(asker), np.float32), (asker, rows)
    by_question = sparse.csr_matrix(cells, (len(task.wanted), len(asker)))

    def loss(scores: Array) -> tuple[float, Array]:
        ahead = special.expit((scores[asker] - scores[asker, place, None]) / _SOFTNESS)
        gains = 1 / (1 + (others * ahead).sum(axis=1) / _HALVING_PLACES)
        slopes = others * ahead * (1 - ahead)
        slopes *= (shares * gains**2 / (_HALVING_PLACES * _SOFTNESS))[:, None]
        slopes[rows, place] = -slopes.sum(axis=1)
        return -float(np.sum(shares * gains, dtype=float)), by_question @ slopes

    return loss
