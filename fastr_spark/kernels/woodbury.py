"""Eliminating levels with few rows, sixteen at a time, one in each lane of a vector.

With G the inverse of the prior precision and the diagonal, and Z weighted, `H^-1 = G - U M^-1 U'`
for `U = G Z'` and `M = I + Z U`. M is only rows by rows, and G falls into small blocks.
A *cell* is one number for each of the sixteen levels.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph

from fastr_spark.kernels.compiler import compiled, i64, inner, u64
from fastr_spark.kernels.elimination import Eliminated
from fastr_spark.kernels.lanes import (
    LANES,
    aligned,
    borrowed,
    cell,
    get,
    load,
    prefetch,
    put,
    set_cell,
    store,
)
from fastr_spark.kernels.tiles import LevelRows, Tile, fill_tile, look_ahead, weigh_rows
from fastr_spark.model.arrays import Array

MOST_ROWS = 16


class BlockedPrior(NamedTuple):
    precision: Array
    covariance: Array
    """Both (width, width). The covariance is read only for the linear weights."""
    members: Array
    ends: Array
    """The weights, ordered by the blocks that the prior ties together, and each block's end."""
    firsts: Array
    """(width,): the first weight with which each one's posterior covariance is wanted."""
    linear: int

    @classmethod
    def of(cls, precision: Array, covariance: Array, firsts: Array, linear: int) -> "BlockedPrior":
        tied = precision != 0
        tied[:linear, :linear] |= covariance[:linear, :linear] != 0
        _, blocks = csgraph.connected_components(tied, directed=False)
        ends = np.append(0, np.bincount(blocks).cumsum())
        return cls(precision, covariance, np.argsort(blocks, kind="stable"), ends, firsts, linear)


class Cells(NamedTuple):
    z: Array
    u: Array
    v: Array
    """Each (rows, width + 1): Z and the residual, U', and `M^-1 U'`."""
    vectors: Array
    """(4, width): the weights, the diagonal, the prior's gradient and the variances."""
    square: Array
    column: Array
    """For a block of G, or for M."""
    by_row: Array
    posterior: Array
    """(width, width): the sums of `H^-1`, in the lower triangle."""

    @classmethod
    def of(cls, width: int) -> "Cells":
        side = max(width, MOST_ROWS)
        sizes = (
            *[MOST_ROWS * (width + 1)] * 3,
            4 * width,
            side * side,
            side,
            2 * MOST_ROWS,
            width**2,
        )
        return cls(*(aligned((size, LANES)) for size in sizes))


@inner
def _vector_starts(width: int) -> tuple[int, int, int]:
    """Where `Cells.vectors` has the diagonal, the prior's gradient and the variances."""
    return width, 2 * width, 3 * width


@inner
def _invert(square: Array, size: int, column: Array) -> Any:
    """`square = square^-1`, from the lower triangle to the whole. Returns the determinant."""
    one = load(square, 0, 0) + 1.0
    determinant = one
    for k in range(size):
        for i in range(size):
            set_cell(column, i, cell(square, max(i, k) * size + min(i, k)))
        reciprocal, determinant = one / cell(column, k), determinant * cell(column, k)
        for i in range(size):
            ratio = cell(column, i) * reciprocal
            for j in range(i + 1):
                set_cell(square, i * size + j, cell(square, i * size + j) - ratio * cell(column, j))
        for i in range(size):
            set_cell(square, max(i, k) * size + min(i, k), cell(column, i) * reciprocal)
        set_cell(square, k * size + k, reciprocal * -1.0)
    for i in range(size):
        for j in range(i + 1):
            found = cell(square, i * size + j) * -1.0
            set_cell(square, i * size + j, found)
            set_cell(square, j * size + i, found)
    return determinant


@compiled
def eliminate_small_levels(
    rows: LevelRows,
    table: Array,
    slots: Array,
    shares: Array,
    prior: BlockedPrior,
    tile: Tile,
    cells: Cells,
    reduction: Array,
    spread: Array,
    prior_gradient: Array,
    pairs: Array,
    covariances: Array,
    determinants: Array,
    out: Eliminated,
) -> None:
    """What `eliminate_levels` does, for levels at `slots` of `table` that have equally many rows.
    With the weights u and the weighted residuals r:

        H^-1 g = U M^-1 (r + Z u) - u,  H^-1 C' = U M^-1 X,  diag(H^-1) = diag(G - U M^-1 U')

    `shares` multiplies the `spread`, and `determinants` are those of M.
    """
    rows, prior, tile, cells = borrowed((rows, prior, tile, cells))
    table, slots, reduction, out = borrowed((table, slots, reduction, out))
    levels, width = spread.shape
    n, lines, stride = len(rows.root) // levels, width + 1, tile.z.shape[1]
    z, u, v, vectors, square, column, by_row, _ = cells
    flat, whole = tile.z, table.shape[1]
    diagonal_at, gradient_at, variances_at = _vector_starts(width)
    for first in range(0, levels, LANES):
        count = min(LANES, levels - first)
        fill_tile(rows, u64(first * n), u64((first + count) * n), flat, tile.variances, False)
        look_ahead(
            rows.base, rows.weights, rows.reach, (first + LANES) * n, (first + 2 * LANES) * n
        )
        for lane in range(count):
            level = first + lane
            prefetch(table, i64(get(slots, min(level + LANES, levels - 1))) * whole, whole)
            for d in range(0, width, LANES):
                found = load(table, i64(get(slots, level)) * whole + d, width - d)
                store(tile.own, d, LANES, load(rows.shift, d, width - d) + found)
            weigh_rows(rows, level * n, n, lane * n, width, tile)
            for d in range(0, width, LANES):
                at = level * width + d
                store(
                    spread, at, width - d, load(tile.added, d, LANES) * load(shares, d, width - d)
                )
        for lane in range(LANES):
            # Spare lanes repeat the last level.
            taken = min(lane, count - 1)
            row = i64(get(slots, first + taken)) * whole
            for k in range(width):
                put(vectors, k * LANES + lane, get(table, row + k))
                put(
                    vectors,
                    (diagonal_at + k) * LANES + lane,
                    get(spread, (first + taken) * width + k),
                )
            for j in range(n):
                for k in range(lines):
                    put(z, (j * lines + k) * LANES + lane, get(flat, (taken * n + j) * stride + k))
        for at in range(0, count * n * stride, LANES):
            store(flat, at, LANES, 0.0)

        _apply_prior(prior, cells, n, width, count)
        for j in range(n):
            row_at = j * lines
            fitted = cell(z, row_at + width)
            for k in range(width):
                fitted = cell(z, row_at + k) * cell(vectors, k) + fitted
            set_cell(by_row, j, fitted)
            for other in range(j + 1):
                found = load(z, 0, 0) + (1.0 if other == j else 0.0)
                for k in range(width):
                    found = cell(z, row_at + k) * cell(u, other * lines + k) + found
                set_cell(square, j * n + other, found)
        store(determinants, first, count, _invert(square, n, column))
        decrement = load(z, 0, 0)
        for j in range(n):
            moved = residual = cell(z, j * lines + width)
            for other in range(n):
                moved = moved - cell(square, j * n + other) * cell(by_row, other)
            set_cell(by_row, n + j, moved)
            decrement = moved * residual + decrement
        for k in range(width):
            alone, variance = cell(vectors, k) * -1.0, cell(vectors, variances_at + k)
            for j in range(n):
                found = load(z, 0, 0)
                for other in range(n):
                    found = cell(square, j * n + other) * cell(u, other * lines + k) + found
                set_cell(v, j * lines + k, found)
                alone = found * cell(by_row, j) + alone
                variance = variance - found * cell(u, j * lines + k)
            decrement = decrement - alone * cell(vectors, gradient_at + k)
            set_cell(vectors, k, alone)
            set_cell(vectors, variances_at + k, variance)
        set_cell(column, 0, decrement)
        _add_posterior(cells, prior.firsts, n, width, count)
        _reduce(rows, cells, first, count, n, reduction, out)
        _unpack(cells, first, count, n, prior_gradient, table, slots, out)
        for pair in range(pairs.shape[1]):
            one, other = get(pairs, pair), get(pairs, pairs.shape[1] + pair)
            found = load(z, 0, 0) + get(prior.covariance, one * width + other)
            for j in range(n):
                found = found - cell(u, j * lines + one) * cell(v, j * lines + other)
            store(covariances, pair * levels + first, count, found)


@inner
def _apply_prior(prior: BlockedPrior, cells: Cells, n: int, width: int, count: int) -> None:
    """Block by block, with `G^-1 = P + diag(spread)`: `U = G Z'`, the prior's gradient `G^-1 u`,
    and G's part in the variances and their sums."""
    diagonal_at, gradient_at, variances_at = _vector_starts(width)
    precision, covariance, members, ends, _, linear = prior
    z, u, _, vectors, square, column, _, posterior = cells
    for block in range(len(ends) - 1):
        start = get(ends, block)
        size, is_fixed = get(ends, block + 1) - start, get(members, start) < linear
        for i in range(size):
            one = get(members, start + i)
            diagonal = cell(vectors, diagonal_at + one)
            gradient = diagonal * cell(vectors, one)
            for j in range(size):
                other = get(members, start + j)
                given = get(precision, one * width + other)
                gradient = cell(vectors, other) * given + gradient
                given = get(covariance, one * width + other) if is_fixed else given
                set_cell(square, i * size + j, diagonal * (1.0 if i == j else 0.0) + given)
            set_cell(vectors, gradient_at + one, gradient)
        if not is_fixed:
            _invert(square, size, column)
        for i in range(size):
            one = get(members, start + i)
            set_cell(vectors, variances_at + one, cell(square, i * size + i))
            for j in range(i + 1):
                at = one * width + get(members, start + j)
                store(
                    posterior, at * LANES, count, cell(posterior, at) + cell(square, i * size + j)
                )
            for row in range(0, n * (width + 1), width + 1):
                found = load(z, 0, 0)
                for j in range(size):
                    found = (
                        cell(square, i * size + j) * cell(z, row + get(members, start + j)) + found
                    )
                set_cell(u, row + one, found)


@inner
def _add_posterior(cells: Cells, firsts: Array, n: int, width: int, count: int) -> None:
    """`posterior -= U M^-1 U'`, in each line from its place in `firsts` to the diagonal."""
    u, v, posterior = cells.u, cells.v, cells.posterior
    for one in range(width):
        for row in range(0, n * (width + 1), width + 1):
            factor = load(u, (row + one) * LANES, count)
            for other in range(get(firsts, one), one + 1):
                at = one * width + other
                set_cell(posterior, at, cell(posterior, at) - factor * cell(v, row + other))


@inner
def _reduce(
    rows: LevelRows, cells: Cells, first: int, count: int, n: int, reduction: Array, out: Eliminated
) -> None:
    """`reduction += C H^-1 C' / 2`, which is `X' (I - M^-1) X / 2`. Also keeps the weighted X."""
    given_columns, given_entries, root = rows.columns, rows.entries, rows.root
    columns, entries, square, by_row = out.columns, out.entries, cells.square, cells.by_row
    slots, size = len(given_columns), len(reduction)
    corner_at = size * size - 1
    for lane in range(count):
        start = (first + lane) * n
        put(reduction, corner_at, get(reduction, corner_at) + 0.5 * get(cells.column, lane))
        for j in range(n):
            for slot in range(slots):
                at = slot * len(root) + start + j
                column = i64(get(given_columns, at))
                entry = np.float64(get(given_entries, at)) * get(root, start + j)
                out_at = (start + j) * slots + slot
                put(columns, out_at, column)
                put(entries, out_at, entry)
                target = column * size + size - 1
                put(
                    reduction,
                    target,
                    get(reduction, target) + entry * get(by_row, (n + j) * LANES + lane),
                )
                for other in range(j + 1):
                    kept = (1.0 if other == j else 0.0) - get(
                        square, (j * n + other) * LANES + lane
                    )
                    kept *= entry * get(root, start + other) * (0.5 if other == j else 1.0)
                    for at in range(start + other, slots * len(root), len(root)):
                        target = column * size + i64(get(given_columns, at))
                        put(
                            reduction,
                            target,
                            get(reduction, target) + kept * get(given_entries, at),
                        )


@inner
def _unpack(
    cells: Cells,
    first: int,
    count: int,
    n: int,
    prior_gradient: Array,
    table: Array,
    slots: Array,
    out: Eliminated,
) -> None:
    """From cells back to a line a level. `prior_gradient` may be empty."""
    vectors, v, alone, solved = cells.vectors, cells.v, out.alone, out.solved
    width, whole = alone.shape[1], table.shape[1]
    _, gradient_at, variances_at = _vector_starts(width)
    factors = whole - width
    factors_at = variances_at + width - factors
    for lane in range(count):
        start, row = (first + lane) * width, i64(get(slots, first + lane)) * whole
        _gather(vectors, lane, alone, start, width)
        _gather(vectors, factors_at * LANES + lane, table, row + width, factors)
        if len(prior_gradient):
            _gather(vectors, gradient_at * LANES + lane, prior_gradient, start, width)
        for j in range(n):
            _gather(v, j * (width + 1) * LANES + lane, solved, start * n + j * width, width)


@inner
def _gather(cells: Array, at: int, target: Array, to: int, count: int) -> None:
    """`target[to + k]` is one lane of cell k, for k below `count`."""
    for k in range(count):
        put(target, to + k, get(cells, at + k * LANES))
