"""Weights of one basis, expressed in another over the same variable."""

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.bases.base import Basis
from fastr_spark.model.bases.parametric import Linear
from fastr_spark.model.columns.inputs import Input


def transfer_matrix(old: Basis, new: Basis) -> Array:
    """(old size, new size), by least squares on a grid. Past the old range a curve stays level."""
    if old == new:
        return np.eye(new.size)
    if isinstance(new, Linear) and isinstance(old, Linear):
        return np.array([[new.divisor / old.divisor]])
    comparable = len(old.inputs) == len(new.inputs) and all(
        (one.levels is None) == (other.levels is None)
        for one, other in zip(old.inputs, new.inputs, strict=True)
    )
    if not comparable:
        return np.zeros((old.size, new.size))
    grid = new.grid(points=4 * new.size if len(new.axes) == 1 else None)
    old_grid = {
        before.name: _restaged(grid[after.name], after, before)
        for before, after in zip(old.inputs, new.inputs, strict=True)
    }
    return np.linalg.lstsq(new.dense(grid), old.dense(old_grid), rcond=1e-6)[0].T


def _restaged(values: Array, source: Input, target: Input) -> Array:
    if source.levels is None or target.levels is None:
        return target.stage(source.unstage(values))
    positions = {level: position for position, level in enumerate(target.levels)}
    return np.array([positions.get(source.levels[int(code)], -1) for code in values], np.float64)
