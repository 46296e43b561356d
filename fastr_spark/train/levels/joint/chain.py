"""The exact Newton system of nested keys.

A level's *path* is its own weights followed by those of every level around it. Rows meet only the
innermost path. Eliminating each key into the next one out then fills nothing outside the paths.
A vector over a chain is (weights, columns): each key's levels in turn, innermost first.
"""

from collections.abc import Sequence

import numpy as np

from fastr_spark import kernels
from fastr_spark.model.arrays import Array
from fastr_spark.model.level_noise import level_noise
from fastr_spark.train.levels.joint.scratch import Scratch
from fastr_spark.train.parallel.routes import Route
from fastr_spark.train.parallel.tables import Table
from fastr_spark.train.priors.gaussian import BlockPrior

# Rounding must never leave a matrix, or what it takes from the next one, too small.
_DAMPING = 4 * float(np.finfo(np.float64).eps)


def times(left: Array, right: Array) -> Array:
    """Level by level. Broadcasting is many times quicker than a product of 1 by 1 matrices."""
    return left * right if left.shape[-1] == 1 else left @ right


def transposed(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


class Link:
    """One key of a chain, on this rank. `outward` leads to the levels around its own."""

    def __init__(
        self, table: Table, prior: BlockPrior, path: int, outward: Route | None, scratch: Scratch
    ) -> None:
        self.table, self.prior, self.outward = table, prior, outward
        self.name, self.levels, self.width = table.block.name, len(table.codes), table.block.width
        self.front = scratch.zeros((self.levels, path, path))
        """What the rows say about a level's path, once the levels inside it are eliminated."""
        self.inverse = scratch.zeros((self.levels, self.width, self.width))
        """The covariance of its own weights, given the rest of its path."""
        self.gain = scratch.zeros((self.levels, self.width, path - self.width))
        """By how much they fall as the rest rises."""

    def summed_outward(self, values: Array, outer_levels: int) -> Array:
        """From (levels, a, b) to the sums (outer levels, a, b)."""
        assert self.outward is not None
        size = values.shape[1] * values.shape[2]
        here, sums = np.zeros((self.outward.count, size)), np.zeros((outer_levels, size))
        flat = np.ascontiguousarray(values).reshape(self.levels, size)
        kernels.add_rows(here, self.outward.inverse, flat)
        self.outward.add(here, sums)
        return sums.reshape(outer_levels, *values.shape[1:])

    def from_outside(self, values: Array) -> Array:
        assert self.outward is not None
        return self.outward.fetch(values).take(self.outward.inverse, axis=0)


class Chain:
    def __init__(self, links: Sequence[Link]) -> None:
        self.links, self.inner = links, links[0]
        self.path = self.inner.front.shape[1]
        self.ends = np.cumsum([0, *(link.levels * link.width for link in links)])
        self.size = int(self.ends[-1])

    def split(self, vector: Array) -> list[Array]:
        """Views, each (levels, width, columns)."""
        return [
            vector[start:end].reshape(link.levels, link.width, vector.shape[1])
            for link, start, end in zip(self.links, self.ends, self.ends[1:], strict=False)
        ]

    def joined(self, parts: Sequence[Array]) -> Array:
        flat = [part.reshape(part.shape[0] * part.shape[1], part.shape[2]) for part in parts]
        return flat[0] if len(flat) == 1 else np.concatenate(flat)

    def eliminate(self) -> float:
        """From the innermost `front`, which the rows have filled. Returns `Pass.log_ratio`."""
        ratio = 0.0
        for link, outer in zip(self.links, [*self.links[1:], None], strict=True):
            front, width = link.front, link.width
            own = np.ascontiguousarray(front[:, :width, :width])
            damping = _DAMPING * np.einsum("lii->li", own)
            ratio += kernels.invert_levels(own, damping, link.prior.bordered(), link.inverse)
            if outer:
                link.gain[:] = times(link.inverse, front[:, :width, width:])
                rest = front[:, width:, width:] - times(front[:, width:, :width], link.gain)
                outer.front[:] = link.summed_outward(rest, outer.levels)
        return ratio

    def solve(self, vector: Array) -> Array:
        alone, carried = [], None
        for number, (link, own) in enumerate(zip(self.links, self.split(vector), strict=True)):
            if carried is not None:
                own, carried = own + carried[:, : link.width], carried[:, link.width :]
            alone.append(times(link.inverse, own))
            if link.outward:
                rest = -times(transposed(link.gain), own)
                rest = rest if carried is None else rest + carried
                carried = link.summed_outward(rest, self.links[number + 1].levels)
        return self._inward(alone)

    def _inward(self, alone: list[Array]) -> Array:
        """Adjust each key's answer for those of the levels around it, from the outside in."""
        path = alone[-1]
        for number in reversed(range(len(alone) - 1)):
            around = self.links[number].from_outside(path)
            alone[number] -= times(self.links[number].gain, around)
            path = np.concatenate([alone[number], around], axis=1) if number else path
        return self.joined(alone)

    def paths(self, vector: Array) -> Array:
        """(innermost levels, path, columns)."""
        *inner, path = self.split(vector)
        for link, own in reversed(list(zip(self.links, inner, strict=False))):
            path = np.concatenate([own, link.from_outside(path)], axis=1)
        return path

    def from_paths(self, paths: Array) -> Array:
        """The transpose of `paths`: each level gets the sum over those inside it."""
        parts = []
        for link, outer in zip(self.links, self.links[1:], strict=False):
            parts.append(paths[:, : link.width])
            paths = link.summed_outward(paths[:, link.width :], outer.levels)
        return self.joined([*parts, paths])

    def own_information(self, link: Link) -> Array:
        """(levels, width, width): what the rows say about each level, given all other weights."""
        number = self.links.index(link)
        start = sum(each.width for each in self.links[:number])
        columns = self.inner.front[:, :, start : start + link.width]
        return np.ascontiguousarray(self.split(self.from_paths(columns))[number])

    def rows_product(self, vector: Array) -> Array:
        """`Z' W Z x`, for the chain's own design."""
        return self.from_paths(times(self.inner.front, self.paths(vector)))

    def prior_product(self, vector: Array) -> Array:
        pairs = zip(self.links, self.split(vector), strict=True)
        return self.joined([times(link.prior.matrix(), own) for link, own in pairs])

    def path_covariances(self) -> list[Array]:
        """For each key, (levels, path, path): given the weights outside the chain."""
        found = [self.links[-1].inverse]
        for link in reversed(self.links[:-1]):
            around = link.from_outside(found[0])
            between = -times(link.gain, around)
            own = link.inverse - times(between, transposed(link.gain))
            found.insert(0, np.block([[own, between], [transposed(between), around]]))
        return found

    def draw(self, columns: range, seed: int) -> Array:
        """Vectors with mean 0 and the chain's covariance. They follow the levels' codes, so the
        number of workers does not matter, and their signs alone are random, which lessens noise."""
        alone = []
        for link in self.links:
            free = link.prior.free()
            inverse = times(times(free.T, link.inverse), free) * (1 + 1e-10 * np.eye(free.shape[1]))
            root = np.sqrt(inverse) if link.width == 1 else free @ np.linalg.cholesky(inverse)
            count, purpose = free.shape[1] * len(columns), f"{link.name}/{columns.start}"
            signs = np.where(level_noise(link.table.codes, count, seed, purpose) < 0, -1.0, 1.0)
            alone.append(times(root, signs.reshape(link.levels, free.shape[1], len(columns))))
        return self._inward(alone)
