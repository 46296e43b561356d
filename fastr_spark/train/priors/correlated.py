"""The prior of lme4's `(1 + x | g)`: a level's effects have one covariance matrix G."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Constant
from fastr_spark.train.priors.side import SidePrior
from fastr_spark.train.priors.smoothing import Probe, SideMoments
from fastr_spark.train.survey import Survey

# The least share of a direction that a level's rows decide. It keeps G invertible.
_LEAST_SHARE = 1e-4


class CorrelatedPrior:
    """Updated by Fisher scoring, as if all levels had the mean level's rows. That is exact for a
    balanced design, and overshoots in others, so the secant rule finds the step's length."""

    def __init__(self, sides: Sequence[SidePrior], survey: Survey) -> None:
        self.sides, self.name = sides, f"{sides[0].side.name}/correlated"
        self.columns = np.array([each.side.start for each in sides])
        bases = [each.side.effect.basis for each in sides]
        # The effects start unrelated at the columns' means, wherever their zero lies.
        turn, spreads = np.eye(len(sides)), np.ones(len(sides))
        if isinstance(bases[0], Constant):
            turn[0, 1:] = [-survey.means[each][0] for each in bases[1:]]
            spreads[1:] = np.maximum(
                [survey.grams[each][0, 0] for each in bases[1:]] - turn[0, 1:] ** 2, 1e-4
            )
        self.covariance = 0.25 * (turn / spreads) @ turn.T
        self.last, self.rate = np.zeros(turn.shape), np.ones(1)

    def arrays(self) -> dict[str, Array]:
        return {
            f"{self.name}/{name}": getattr(self, name) for name in ("covariance", "last", "rate")
        }

    def shares_of_trace(self, posterior: Array) -> Array:
        """The trace of `posterior G^-1`, split among the effects so that no part is negative."""
        sds = np.sqrt(np.diag(self.covariance))
        values, axes = np.linalg.eigh(self.covariance / np.outer(sds, sds))
        unit = (axes / np.sqrt(np.maximum(values, 1e-14))) @ axes.T / sds
        return np.diag(unit @ posterior[np.ix_(self.columns, self.columns)] @ unit.T)

    def relative_squares(self, slopes: Array, moments: SideMoments) -> Array:
        """`tr((B L^-1)^2)` for each (effects, effects) derivative B of a variance by G. L is the
        information that all levels hold about G."""
        learnt = np.linalg.pinv(moments.prior - moments.posterior, hermitian=True)
        relative = slopes @ self.covariance @ learnt @ self.covariance
        return np.einsum("gij,gji->g", relative, relative)

    def _whitened(self, moments: SideMoments) -> tuple[Array, Array, Array]:
        """In the frame where the mean level's information is the identity: the way there, G (which
        is diagonal), and Fisher's step."""
        unit = np.linalg.inv(np.linalg.cholesky(self.covariance))
        learnt = unit @ (moments.prior - moments.posterior) @ unit.T / moments.levels
        shares, axes = np.linalg.eigh((learnt + learnt.T) / 2)
        shares = np.maximum(shares, 1e-9)
        scaled = (axes / np.sqrt(shares)).T @ unit
        step = scaled @ moments.squares @ scaled.T / moments.levels - np.eye(len(shares))
        return shares[:, None] * scaled, np.diag(shares), (step + step.T) / 2

    def _allowed(self, now: Array, step: Array) -> Array:
        values, axes = np.linalg.eigh(now + step)
        least = max(_LEAST_SHARE, 0.05 * np.diag(now).min())
        return (axes * np.clip(values, least, max(20 * now.max(), 1))) @ axes.T - now

    def distance(self, moments: SideMoments) -> float:
        _, now, step = self._whitened(moments)
        return float(np.linalg.norm(self._allowed(now, step)) * min(moments.levels, 100) ** 0.5)

    def update(self, moments: SideMoments) -> None:
        there, now, step = self._whitened(moments)
        plain, last, back = (
            self._allowed(now, step),
            there @ self.last @ there.T,
            np.linalg.inv(there),
        )
        if last.any():
            kept = np.sum(plain * last) / np.sum(last * last)
            self.rate[:] = np.clip(self.rate / np.clip(1 - kept, 0.7, 4), 0.05, 1.5)
        self.last[:] = back @ plain @ back.T
        self.covariance[:] = back @ (now + self._allowed(now, self.rate * step)) @ back.T

    def probes(self, moments: SideMoments) -> list[Probe]:
        there, now, _ = self._whitened(moments)
        root, found = np.linalg.inv(there) @ np.sqrt(now), []
        for one, other in zip(*np.triu_indices(len(now)), strict=True):
            if min(now[one, one], now[other, other]) * moments.levels > 0.3:
                change = np.outer(root[:, one], root[:, other])
                change = (change + change.T) / 2
                found.append(
                    Probe(self.name, partial(self._move, change), partial(self._slope, change))
                )
        return found

    def _move(self, change: Array, size: float) -> None:
        self.covariance += size * change

    def _slope(self, change: Array, moments: SideMoments) -> float:
        precision = np.linalg.inv(self.covariance)
        excess = moments.squares + moments.posterior - moments.prior
        return 0.5 * float(np.sum(precision @ excess @ precision * change))
