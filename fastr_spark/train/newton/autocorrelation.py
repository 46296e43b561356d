"""The correlation of `ar1`, estimated between sweeps."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import LABEL, Array
from fastr_spark.model.series import GAP, before, carried, whole_steps
from fastr_spark.train.feed.batches import Feed
from fastr_spark.train.parallel.design import Design, pass_chunks, row_weights

_BOUNDS = (-0.95, 0.98)
_GAP_BINS, _MOST_GAIN, _LEAST_MOVE = 160, 4.0, 1e-3


class Autocorrelation:
    """An EM step on the restricted likelihood, lengthened by the secant rule. It moves slowly
    where curves and errors can explain the same wiggles."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.memory = np.array([0.0, 1.0])
        """The last plain step, and the gain on it."""
        self.log_jacobian = 0.0
        self.bounds, self.harmful_moves = _BOUNDS, 0
        self.last_move: tuple[float, float] | None = None
        """Of the correlation, and of the log scale with it."""

    def _sums(self, feed: Feed) -> Array:
        """(5, bins of gaps): the rows, their gaps, and `e e`, `e b` and `b b` for the residuals e
        and those before them, b."""
        design, sums = self.design, np.zeros((5, _GAP_BINS))
        is_own = np.zeros((design.slot_count, 1), np.float32)
        for slots in design.slots.values():
            is_own[(slots.start + slots.stop) // 2 : slots.stop] = 1
        design.rows_apart = True
        for chunk in pass_chunks(design, feed):
            own, last = (
                chunk.columns[label] / design.spec.response.mean.unit
                - replace(chunk, value=chunk.value * kept).predict(design.pieces[MEAN])
                for label, kept in ((LABEL, is_own), (before(LABEL), 1 - is_own))
            )
            gaps, used = whole_steps(chunk.columns[GAP]), row_weights(chunk.columns)
            bins = np.clip(8 * np.log2(gaps + 1e-9) + 60.5, 0, _GAP_BINS - 1).astype(np.intp)
            for line, values in zip(
                sums, (1, gaps, own * own, own * last, last * last), strict=True
            ):
                line += np.bincount(bins, values * used, _GAP_BINS)
        design.rows_apart = False
        sums = design.state.group.sum(sums)
        return sums[:, sums[0] > 0]

    def step(self, feed: Feed, edf: dict[str, float]) -> float:
        """The plain step. It is not yet taken."""
        (rows, gaps, own, both, last), spec = self._sums(feed), self.design.spec
        assert spec.series is not None
        gaps, now = gaps / rows, self.design.autocorrelation.item()

        def terms(correlation: float) -> tuple[float, float, float]:
            share = carried(correlation, gaps)
            left = 1 - share**2
            squares = np.sum((own - 2 * share * both + share**2 * last) / left)
            return squares, rows @ ((1 - share) ** 2 / left), rows @ np.log(left)

        # What a slow term has fitted is missing alike from a residual and the one before it.
        slow = [
            effect.term.label
            for effect in spec.effects
            if all(
                each.variable == spec.series.time.variable and not each.wraps
                for each in effect.basis.inputs
            )
        ]
        squares, information, log_determinant = terms(now)
        variance = squares / max(rows.sum() - sum(edf.values()), 1)
        missing = variance * sum(edf[label] for label in slow) / information
        others = variance * sum(each for label, each in edf.items() if label not in slow)
        self.log_jacobian = -0.5 * log_determinant

        def log_scale(correlation: float) -> float:
            squares, information, _ = terms(correlation)
            return float(0.5 * np.log(max(squares + missing * information + others, 1e-300)))

        def deviance(correlation: float) -> float:
            return float(2 * rows.sum() * log_scale(correlation) + terms(correlation)[2])

        self.log_scale = log_scale

        # A negative correlation means nothing between whole steps.
        low = _BOUNDS[0] if np.allclose(gaps[gaps < 4], np.round(gaps[gaps < 4])) else 0.0
        best = optimize.minimize_scalar(deviance, bounds=(low, _BOUNDS[1]), method="bounded").x
        return float(np.clip(best, *self.bounds) - now) if gaps.any() else 0.0

    def forget(self) -> None:
        self.memory[:] = 0, 1

    def take(self, step: float) -> float:
        """Returns how far the log of the scale must move with it."""
        last, gain = self.memory
        gain = np.clip(gain / np.clip(1 - step / last, 0.5, 4), 1, _MOST_GAIN) if last else 1.0
        self.memory[:] = step, gain
        now, longest = self.design.autocorrelation.item(), max(abs(step), 0.1)
        moved = float(np.clip(now + np.clip(gain * step, -longest, longest), *self.bounds))
        self.design.autocorrelation[:] = moved
        self.last_move = moved - now, self.log_scale(moved) - self.log_scale(now)
        return self.last_move[1]

    def take_back(self) -> tuple[float, float] | None:
        """Returns the move that was undone, if there was one to speak of."""
        move, self.last_move = self.last_move, None
        if move is None or abs(move[0]) < _LEAST_MOVE:
            return None
        self.design.autocorrelation[:] -= move[0]
        return move

    def bar(self, move: float) -> None:
        """The step only approximates the likelihood, and may keep pointing past its best. So once
        it has misled twice, the correlation goes half as far as a harmful `move` at most."""
        self.harmful_moves += 1
        if self.harmful_moves > 1:
            (low, high), middle = self.bounds, self.design.autocorrelation.item() + move / 2
            self.bounds = (low, middle) if move > 0 else (middle, high)
