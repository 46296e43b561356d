"""Preconditioned conjugate gradients on arrays of (this rank's weights, columns)."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.train.parallel.group import Group

_MOST_ITERATIONS = 400


@dataclass
class Krylov:
    """For a matrix S and a preconditioner M, which `precondition` inverts."""

    product: Callable[[Array], Array]
    precondition: Callable[[Array], Array]
    group: Group
    converged: bool = True
    log_determinants: float = 0.0
    """Each draw adds an estimate of `log |S| - log |M|`."""
    most_steps: int = 0
    """That any draw has taken so far. Few mean that S is close to M."""

    def _dot(self, one: Array, other: Array) -> Array:
        return self.group.sum(np.einsum("ij,ij->j", one, other))

    def solve(
        self, b: Array, start: Array, tolerances: Array, floors: Array
    ) -> tuple[Array, Array]:
        """`S^-1 b`, and the residual. A column drops out when it meets its tolerance, or when
        its residual's squared length is below its floor."""
        x, residual = (
            start.copy(),
            b - self.product(start) if self.group.max(start.any()) else b.copy(),
        )
        enough = np.maximum(tolerances**2 * self._dot(b, self.precondition(b)), floors)
        direction = self.precondition(residual)
        size, active = self._dot(residual, direction), np.arange(b.shape[1])
        for _ in range(_MOST_ITERATIONS):
            going = size > np.maximum(enough[active], 1e-300)
            if not going.any():
                return x, residual
            active, size, direction = active[going], size[going], direction.compress(going, axis=1)
            image = self.product(direction)
            length = size / np.maximum(self._dot(direction, image), 1e-300)
            x[:, active] += length * direction
            residual[:, active] = left = residual.take(active, axis=1) - length * image
            z, before = self.precondition(left), size
            size = self._dot(left, z)
            direction = z + size / before * direction
        self.converged = False
        return x, residual

    def draw(self, b: Array, tolerance: float, folder: str) -> Array:
        """Vectors with covariance `S^-1`, from vectors `b` with covariance M.

        The iterates span Lanczos' basis, in which the inverse square root is a small matrix's.
        """
        residual, z = b, self.precondition(b)
        direction, sizes = z, [np.maximum(self._dot(b, z), 1e-300)]
        lengths: list[Array] = []
        with tempfile.TemporaryFile(dir=folder) as basis:
            while (sizes[-1] > tolerance**2 * sizes[0]).any():
                if len(lengths) == _MOST_ITERATIONS:
                    self.converged = False
                    break
                basis.write((z * np.sqrt(sizes[0] / sizes[-1])).tobytes())
                image, alive = self.product(direction), sizes[-1] > 1e-20 * sizes[0]
                curvature = np.maximum(self._dot(direction, image), 1e-300)
                lengths.append(np.where(alive, sizes[-1] / curvature, 1.0))
                residual = (residual - lengths[-1] * image) * alive
                z = self.precondition(residual)
                sizes.append(np.maximum(self._dot(residual, z), 1e-40 * sizes[0]))
                direction = (z + sizes[-1] / sizes[-2] * direction) * alive
            self.most_steps = max(self.most_steps, len(lengths))
            basis.seek(0)
            x = np.zeros(b.shape)
            values, axes = _tridiagonal_spectrum(np.array(lengths), np.array(sizes))
            self.log_determinants += sizes[0] @ (axes[:, 0] ** 2 * np.log(values)).sum(axis=1)
            for amounts in np.einsum("cij,cj->ic", axes, axes[:, 0] / np.sqrt(values)):
                x += amounts * np.frombuffer(basis.read(b.nbytes)).reshape(b.shape)
        return x


def _tridiagonal_spectrum(lengths: Array, sizes: Array) -> tuple[Array, Array]:
    """For each column, the eigenvalues and eigenvectors of Lanczos' tridiagonal matrix."""
    steps = np.arange(len(lengths))
    ratios = np.where(sizes[1:-1] > 1e-20 * sizes[0], sizes[1:-1] / sizes[:-2], 0)
    tridiagonal = np.zeros((lengths.shape[1], len(steps), len(steps)))
    tridiagonal[:, steps, steps] = 1 / lengths.T
    tridiagonal[:, steps[1:], steps[1:]] += (ratios / lengths[:-1]).T
    tridiagonal[:, steps[1:], steps[:-1]] = -(np.sqrt(ratios) / lengths[:-1]).T
    values, axes = np.linalg.eigh(tridiagonal)
    return np.maximum(values, 1e-14), axes
