"""The level weights' Newton system `A = Z'WZ + P`, over all chains.

The first chain is eliminated exactly. Conjugate gradients solve what that leaves of the others,
the Schur complement S, with those chains' own matrices M as the preconditioner. A vector is
(this rank's weights, columns), chain after chain.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from fastr_spark import switches
from fastr_spark.model.arrays import Array
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.levels.joint.krylov import Krylov
from fastr_spark.train.levels.joint.precision import Precision
from fastr_spark.train.levels.joint.rows import WorkingRows
from fastr_spark.train.levels.joint.runs import LocalElimination
from fastr_spark.train.levels.joint.sizes import MOST_PROBES, panel_columns
from fastr_spark.train.parallel.group import Group

_PROBE_WORK, _FEWEST_PROBES = 1 << 23, 32
# Where draws take so few steps, crossing adds little to a variance, and fewer draws measure that.
_MILD_STEPS, _PROBES_IF_MILD = 3, 16


class LevelEquations:
    def __init__(self, rows: WorkingRows, group: Group, total_rows: int, seed: int) -> None:
        self.rows, self.chains, self.group, self.seed = rows, rows.chains, group, seed
        self.ends = np.cumsum([0, *(chain.size for chain in self.chains)])
        self.size = int(self.ends[-1])
        self.first = self.chains[0].size if self.chains else 0
        self.others = list(range(1, len(self.chains)))
        self.krylov = Krylov(self._schur_product, self._precondition, group)
        largest = max((c.inner.table.block.levels * c.path for c in self.chains), default=1)
        self.panel = panel_columns(largest, group.size)
        self.local: LocalElimination | None = None
        self.residuals: dict[tuple[int, int], Array] = {}
        wanted = _PROBE_WORK // total_rows // 16 * 16
        self.probes = int(np.clip(wanted, _FEWEST_PROBES, MOST_PROBES))
        self.is_large = total_rows > switches.FULL_EFFORT_ROWS
        sides = (side for c in self.chains for link in c.links for side in link.table.block.sides)
        if all(side.term.absorbed for side in sides):  # They have no variance to estimate.
            self.probes = 0

    def eliminate(self) -> float:
        """Each chain by itself, from what the rows have filled. Returns `Pass.log_ratio`."""
        log_ratio = sum(chain.eliminate() for chain in self.chains)
        if self.others and LocalElimination.suits(self.rows):
            self.local = self.local or LocalElimination(self.rows)
            self.local.renew()
        return log_ratio

    def split(self, vector: Array) -> list[Array]:
        return [vector[start:end] for start, end in zip(self.ends, self.ends[1:], strict=False)]

    def by_key(self, vector: Array) -> dict[str, Array]:
        """Views, each (levels, width, columns)."""
        return {
            link.name: own
            for chain, part in zip(self.chains, self.split(vector), strict=True)
            for link, own in zip(chain.links, chain.split(part), strict=True)
        }

    def _split_rest(self, rest: Array) -> dict[int, Array]:
        ends = self.ends[1:] - self.first
        return {
            n: rest[start:end] for n, start, end in zip(self.others, ends, ends[1:], strict=False)
        }

    def _precondition(self, rest: Array) -> Array:
        return np.concatenate([self.chains[n].solve(x) for n, x in self._split_rest(rest).items()])

    def _follow(self, rest: Array) -> Array:
        """How the first chain's weights answer a move of the others."""
        parts = self._split_rest(rest)
        if self.local:
            return -self.chains[0].solve(self.local.into_first(list(parts.values())))
        return -self.chains[0].solve(*self.rows.normal_product(parts, [0]))

    def _schur_product(self, rest: Array) -> Array:
        parts = self._split_rest(rest)
        if self.local:
            found = self.local.product(list(parts.values()))
        else:
            found = self.rows.normal_product({0: self._follow(rest)} | parts, self.others)
        return np.concatenate(found) + self._prior_product(parts)

    def _own_product(self, rest: Array) -> Array:
        parts = self._split_rest(rest)
        found = [self.chains[n].rows_product(x) for n, x in parts.items()]
        return np.concatenate(found) + self._prior_product(parts)

    def _prior_product(self, parts: dict[int, Array]) -> Array:
        return np.concatenate([self.chains[n].prior_product(x) for n, x in parts.items()])

    def solve(self, b: Array, x: Array, tolerances: Array, last_floor: float = 0.0) -> Array:
        """Improve `x` in place towards `A^-1 b`. Returns this rank's part of `b' A^-1 b`, in the
        form whose error is the square of x's. The last column may have a floor in `Krylov`."""
        floors = np.append(np.zeros(b.shape[1] - 1), last_floor)
        found = np.zeros((b.shape[1],) * 2)
        panels = slices(b.shape[1], self.panel) if self.chains else []
        shape = self.size - self.first, b.shape[1]
        if shape not in self.residuals:
            self.residuals[shape] = self.rows.scratch.zeros(shape)
        residuals = self.residuals[shape]
        for part in panels:
            first = self.chains[0].solve(np.ascontiguousarray(b[: self.first, part]))
            if self.others:
                taken = np.concatenate(self.rows.normal_product({0: first}, self.others))
                rest, residuals[:, part] = self.krylov.solve(
                    b[self.first :, part] - taken,
                    x[self.first :, part].copy(),
                    tolerances[part],
                    floors[part],
                )
                x[self.first :, part], first = rest, first + self._follow(rest)
            x[: self.first, part] = first
        found += b.T @ x + x[self.first :].T @ residuals
        return (found + found.T) / 2

    def spread(self, precision: Precision) -> Iterator[tuple[Array, Array]]:
        """Panels (X, V) for which `A^-1` is, in each level's block, about the chains' own
        covariance plus the sum of `X X' - V V'`. V is zero for the first chain, and left out.

        X are draws with the other chains' true covariance, and V the same draws with `M^-1`.
        Where crossing matters little the two are alike, and the noise cancels.
        """
        self.krylov.log_determinants, probes = 0.0, min(self.probes, precision.most_probes)
        if not self.others:
            return
        if self.is_large and 0 < self.krylov.most_steps <= _MILD_STEPS:
            probes = min(probes, _PROBES_IF_MILD)
        # Raising all of a key's levels is the direction that is least known. It is done exactly.
        shifts = linalg.block_diag(
            *(
                np.tile(k.prior.free(), (k.levels, 1))
                for n in self.others
                for k in self.chains[n].links
            )
        )
        exact = []
        for product in (self._schur_product, self._own_product):
            image = np.hstack(
                [product(shifts[:, p].copy()) for p in slices(shifts.shape[1], self.panel)]
            )
            values, axes = np.linalg.eigh(self.group.sum(shifts.T @ image))
            root = axes / np.sqrt(np.maximum(values, 1e-14 * values.max()))
            exact.append((shifts @ root, image @ root))
        for part in slices(shifts.shape[1], self.panel):
            yield self._whole(exact[0][0][:, part].copy()), exact[1][0][:, part].copy()
        for part in slices(probes, self.panel):
            columns = range(part.start, part.stop)
            own = np.concatenate([self.chains[n].draw(columns, self.seed) for n in self.others])
            true = self.krylov.draw(
                self._own_product(own), precision.probe, self.rows.scratch.folder
            )
            true, own = (
                (draws - along @ self.group.sum(image.T @ draws)) / np.sqrt(probes)
                for draws, (along, image) in zip((true, own), exact, strict=True)
            )
            yield self._whole(true), own
        self.krylov.log_determinants /= max(probes, 1)

    def _whole(self, rest: Array) -> Array:
        return np.concatenate([self._follow(rest), rest])
