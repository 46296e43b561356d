"""The Newton systems of one key's levels, a few levels at a time.

A level's step is `H^-1 (g - C' d)`, where C couples it to the global weights and d is their step.
As d is only known after the last level, `H^-1 C'` waits on disk; no matrix H outlives its group.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastr_spark import kernels
from fastr_spark.model.arrays import Array
from fastr_spark.train.factors.product_penalty import ProductPenalty
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.newton.global_system import Twins
from fastr_spark.train.parallel.design import Chunk, Design
from fastr_spark.train.parallel.tables import Table
from fastr_spark.train.priors.gaussian import BlockPrior
from fastr_spark.train.priors.means import described_columns

_GROUP_BYTES = 1 << 21
_LEAST_SPREAD_SHARE = 0.1


@dataclass
class WorkingRows:
    """One parameter's weighted least-squares problem; `kernels` describes the arrays."""

    parameter: str
    columns: Array
    entries: Array
    root: Array
    residual: Array


@dataclass
class LevelMoments:
    """Sums over levels for the penalty update. The first two are (width, width)."""

    posterior: Array
    prior: Array
    products: Array
    """For each product penalty: its prior trace, its posterior trace, and its value."""
    for_update: tuple[Array, Array] | None = None
    """The posterior and the squares that the marginal likelihood's own gradient has."""


class LevelSystem:
    def __init__(
        self, design: Design, table: Table, prior: BlockPrior, single: bool, scratch: str
    ) -> None:
        """`single` forms the matrices in float32, which is twice as fast."""
        self.table, self.prior, block = table, prior, table.block
        self.ends = np.concatenate([[0], table.staged_rows.cumsum()])
        self.pieces = {}
        for parameter in design.pieces:
            own = [s for s in design.sides_of(parameter) if any(x.block == block.name for x in s)]
            ordered = [sorted(sides, key=lambda side: side.block != block.name) for sides in own]
            self.pieces[parameter] = design.table(ordered)
        self.products = [
            ProductPenalty(design, p) for p in prior.sides if p.side.term.product_penalty
        ]

        width, shared = block.width, len(design.state.replicated)
        capacity = max(_GROUP_BYTES // 8, shared**2) // (width * (width + shared + 1))
        capacity = max(min(capacity, len(table.codes)), 1)
        self.groups = slices(len(table.codes), capacity)
        dtype = np.float32 if single else np.float64
        # Rounding must never leave a matrix, or what it takes from the global one, too small.
        self.damping = 4 * float(np.finfo(dtype).eps)
        self.scratch = kernels.level_scratch(width, shared, dtype)
        self.twins = Twins(design.spec.shared, block)
        self.gram = np.zeros((capacity, kernels.gram_lines(width), width))
        self.inverse = np.zeros((capacity, width, width))
        self.product_grams = np.zeros((len(self.products), *self.gram.shape))
        self.cross = np.zeros((shared + 1, capacity, width))
        self.spread = np.zeros((capacity, width))
        self.spread_share = np.ones(width)
        for side in block.sides:
            others = [s for s in design.spec.sides[side.term.label] if s != side]
            fewest = min((design.spec.tables[other.block].levels for other in others), default=1)
            # Of the other side's variance, a few levels' worth only turns or stretches the factors'
            # frame, which changes no product. That matters for keys with few levels.
            self.spread_share[side.columns] = max(
                1 - (side.term.dim + 1) / fewest, _LEAST_SPREAD_SHARE
            )
        self.spill = tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115
        self.described = np.isin(np.arange(width), described_columns(block))
        self.learnt = np.zeros((len(table.codes), self.described.sum()), np.float32)
        """For `PriorMeans`: how far the data, not the prior, decides each described weight."""

    def close(self) -> None:
        self.spill.close()

    def begin(self) -> None:
        width, shared = self.table.block.width, len(self.cross) - 1
        self.position = self.group = 0
        self.log_ratio = 0.0
        self.spill.seek(0)
        self.matrix = self.prior.matrix()
        self.bordered = self.prior.bordered()
        self.reduction = np.zeros((shared + 1, shared + 1))
        """`[C; g] H^-1 [C; g]'`, summed over this rank's levels."""
        self.twin_sums = np.zeros((shared + 1, len(self.twins.shared)))
        """The twins' columns of `[X'WX; g'X]`."""
        self.moments = LevelMoments(
            np.zeros((width, width)), np.zeros((width, width)), np.zeros((len(self.products), 3))
        )
        if not self.products:
            self.moments.prior += len(self.table.codes) * self.prior.covariance()

    def add(self, chunk: Chunk, problems: list[WorkingRows], weights: Array) -> None:
        """Take the next rows in level order, and solve each group of levels that they complete."""
        end = self.position + len(chunk)
        full = [product.with_values(chunk, 1.0) for product in self.products]
        while self.group < len(self.groups):
            levels = self.groups[self.group]
            ends = self.ends[levels.start : levels.stop + 1]
            bounds = np.clip(ends - self.position, 0, len(chunk))
            for rows in problems:
                if len(self.pieces[rows.parameter]):
                    kernels.add_level_systems(
                        self.pieces[rows.parameter],
                        *chunk.arrays,
                        rows.root,
                        rows.residual,
                        rows.columns,
                        rows.entries,
                        bounds,
                        self.table.block.linear_width,
                        self.scratch,
                        self.gram,
                        self.cross,
                        self.spread,
                    )
            for product, ones, gram in zip(self.products, full, self.product_grams, strict=True):
                root, none = np.sqrt(weights).astype(np.float32), problems[0]
                kernels.add_level_systems(
                    product.pieces,
                    *ones.arrays,
                    root,
                    np.zeros_like(root),
                    none.columns[:0],
                    none.entries[:0],
                    bounds,
                    self.table.block.linear_width,
                    self.scratch,
                    gram,
                    self.cross,
                    np.zeros_like(self.spread),
                )
            if ends[-1] > end:
                break
            self._solve(levels)
            self.group += 1
        self.position = end

    def _solve(self, levels: slice) -> None:
        table, count, width = self.table, levels.stop - levels.start, self.table.block.width
        gram, inverse, spread = self.gram[:count, :width], self.inverse[:count], self.spread[:count]
        cross, weights = self.cross[:, :count], table.weights[levels]
        cross[-1] = self.gram[:count, width]
        cross[self.twins.shared] = gram[:, :, self.twins.own].transpose(2, 0, 1)
        self.twin_sums += cross.sum(axis=1)[:, self.twins.own]
        spread *= self.spread_share
        prior_gradient = table.deviations(levels) @ self.matrix + spread * weights
        roughness = self._product_matrices(count)
        for product, matrix in zip(self.products, roughness, strict=True):
            prior_gradient += product.weight * np.einsum("lij,lj->li", matrix, weights)
            gram += product.weight * matrix
        cross[-1] -= prior_gradient
        diagonal = spread + self.damping * np.einsum("lii->li", gram)
        self.log_ratio += kernels.invert_levels(self.gram[:count], diagonal, self.bordered, inverse)

        solved = np.empty(cross.shape)
        np.matmul(cross.transpose(1, 0, 2), inverse, out=solved.transpose(1, 0, 2))
        self.reduction += solved.reshape(len(cross), -1) @ cross.reshape(len(cross), -1).T
        for waiting in (solved, prior_gradient, spread):
            self.spill.write(waiting.astype(np.float32).data)

        variances = np.einsum("lii->li", inverse)
        table.factor_variances[levels] = variances[:, table.block.linear_width :]
        table.covariances[levels, 0] = inverse[:, *table.block.pairs]
        if self.learnt.size:
            roots = np.sqrt(np.diag(self.matrix)[self.described])
            kept = inverse[:, self.described][:, :, self.described] * np.outer(roots, roots)
            # Absolute row sums bound the matrix from above, so that no step overshoots.
            self.learnt[levels] = np.minimum(np.abs(np.eye(len(roots)) - kept).sum(axis=2), 1)
        self.moments.posterior += inverse.sum(axis=0)
        if self.products:
            self._add_product_moments(roughness, inverse, weights)
        for sums in (self.gram, self.cross, self.spread, self.product_grams):
            sums.fill(0)

    def _product_matrices(self, count: int) -> list[Array]:
        """(levels, width, width) for each product penalty: its matrix, given the other side."""
        matrices = []
        for product, gram in zip(self.products, self.product_grams, strict=True):
            side, pattern = product.prior.side, np.zeros(self.matrix.shape)
            ones = np.ones((side.term.dim, side.term.dim))
            pattern[side.columns, side.columns] = np.kron(product.roughness, ones)
            lower = np.tril(gram[:count, : len(pattern)])
            matrices.append((lower + np.tril(lower, -1).transpose(0, 2, 1)) * pattern)
        return matrices

    def _add_product_moments(self, roughness: list[Array], inverse: Array, weights: Array) -> None:
        total = np.tensordot([product.weight for product in self.products], roughness, 1)
        prior = np.empty_like(inverse)
        kernels.invert_levels(total, np.zeros(weights.shape), self.bordered, prior)
        self.moments.prior += prior.sum(axis=0)
        for sums, matrix in zip(self.moments.products, roughness, strict=True):
            value = np.einsum("li,lij,lj->", weights, matrix, weights)
            sums += np.sum(prior * matrix), np.sum(inverse * matrix), value

    def _waiting(self) -> Iterator[tuple[slice, Array]]:
        self.spill.seek(0)
        for levels in self.groups:
            shape = (len(self.cross) + 2, levels.stop - levels.start, self.table.block.width)
            stored = self.spill.read(4 * int(np.prod(shape)))
            yield levels, np.frombuffer(stored, np.float32).reshape(shape)

    def coupling(self) -> Array:
        empty = np.zeros((len(self.cross) - 1, 0, self.table.block.width))
        return np.hstack([empty, *(stored[:-3] for _, stored in self._waiting())]).transpose(
            1, 2, 0
        )

    def complete(self, global_step: Array, covariance: Array, longest: float, out: Array) -> Array:
        """Put the step in `out`, and add the global weights' `covariance` to the levels' own.

        Returns (a, b): a share s of the step changes the penalties by `a s + b s^2`.
        """
        block, change = self.table.block, np.zeros(2)
        (first, second), linear = block.pairs, block.linear_width
        for levels, stored in self._waiting():
            coupling, (alone, prior_gradient, spread) = stored[:-3], stored[-3:]
            step = alone - np.tensordot(global_step, coupling, 1)
            step *= np.minimum(1, longest / np.maximum(np.abs(step).max(axis=1), 1e-30))[:, None]
            out[levels] = step
            curvature = step @ self.matrix + spread * step
            change += np.sum(prior_gradient * step), 0.5 * np.sum(curvature * step)
            linear_part = coupling[:, :, :linear].astype(np.float64)
            propagated = np.tensordot(covariance, linear_part, 1)
            added = np.einsum("glp,glp->lp", linear_part[:, :, first], propagated[:, :, second])
            self.table.covariances[levels, 1] = self.table.covariances[levels, 0] + added
            self.moments.posterior[:linear, :linear] += np.tensordot(
                linear_part, propagated, ((0, 1), (0, 1))
            )
        return change
