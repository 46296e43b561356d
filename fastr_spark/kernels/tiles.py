"""Some rows of one key's design Z, written out densely for the kernels that solve its levels."""

from typing import NamedTuple

import numpy as np

from fastr_spark.kernels.compiler import i64, inner, u64
from fastr_spark.kernels.lanes import (
    LANES,
    aligned,
    get,
    load,
    prefetch,
    put,
    repeated,
    store,
    total,
    whole_vectors,
)
from fastr_spark.kernels.rows import add_pieces
from fastr_spark.model.arrays import Array


class LevelRows(NamedTuple):
    """One parameter's weighted least-squares problem, over rows that are sorted by level.

    If `rest` is in use, `residual` comes as minus the label and leaves as the predictor less the
    label. The kernels have each row's Z at hand, so that spares a pass for predicting.
    """

    pieces: Array
    """Those with the key, whose side comes first."""
    functions: Array
    """The kernels' `index`."""
    value: Array
    base: Array
    weights: Array
    root: Array
    """Of the information W."""
    residual: Array
    """The score over `root`."""
    columns: Array
    entries: Array
    """Both (slots, rows): the global design X."""
    predicts: bool
    rest: Array
    """The pieces that neither `pieces` nor `shift` stands for."""
    shift: Array
    """(width,): what global terms add to each level's weights."""
    reach: Array
    """(keys, 2): the block and the width of each other table whose rows are read."""
    segments: Array
    """Pieces that say where a tile's columns lie among a level's weights."""
    run_slot: int
    """If not -1, a tile has rows with one `index` in this slot, and only their non-zero columns."""


class Tile(NamedTuple):
    z: Array
    """(rows, stride): `sqrt(W) Z`, and then the residual. Zeros between uses."""
    variances: Array
    """(rows, stride): the variances of Z, from the other sides. Zeros between uses."""
    own: Array
    added: Array
    """Both (stride,): the level's weights, and the weighted sums of `variances`."""
    square: Array
    """(stride, stride)."""
    places: Array
    """(stride,): each column's place among the level's weights."""

    @classmethod
    def of(cls, rows: int, width: int, dtype: type) -> "Tile":
        stride = whole_vectors(width + 1)
        shapes = (rows, stride), (rows, stride), (stride,), (stride,), (stride, stride)
        return cls._make([*(aligned(each, dtype) for each in shapes), np.zeros(stride, np.int64)])


@inner
def fill_tile(
    rows: LevelRows, start: u64, stop: u64, z: Array, variances: Array, packed: bool
) -> None:
    """Write the rows' non-zeros of Z and of its variances, both still unweighted:

        z[row, l, d] = B_l(x) * prod_others T[level, l, d]

    If `packed`, each piece takes the next columns of the tile, wherever its weights lie.
    """
    pieces, index, value, base, weights = rows[:5]
    stride, end, index_step = u64(z.shape[1]), u64(0), u64(0 if packed else 1)
    if rows.predicts:
        add_pieces(rows.rest, index, value, base, weights, start, stop, rows.residual)
    for number in range(len(pieces)):
        piece = pieces[number]
        slot, last, dim, count, sides = piece.slot, piece.last, piece.dim, piece.count, piece.sides
        own, b, means_at, variances_at = (
            piece.start_a,
            piece.block_b,
            piece.start_b,
            piece.variances_b,
        )
        own, end = (end if packed else u64(own)), end + count
        if count == sides == 1:
            for row in range(start, stop):
                put(
                    z,
                    (row - start) * stride + own + index_step * index[slot, row],
                    value[slot, row],
                )
            continue
        if sides == dim == 1 and count == 4:  # A spline's, which are too few for a vector.
            for row in range(start, stop):
                target = (row - start) * stride + own + index_step * index[slot, row]
                put(z, target, value[slot, row])
                put(z, target + u64(1), value[slot + u64(1), row])
                put(z, target + u64(2), value[slot + u64(2), row])
                put(z, target + u64(3), value[last, row])
            continue
        for row in range(start, stop):
            at, entry = index[slot, row] * dim, load(value, 0, 0) + value[slot, row]
            if slot != last:
                entry = repeated(value, slot, last, row, dim)
            target = (row - start) * stride + own + index_step * at
            if sides > 1:
                mean = load(weights, base[b, row] + means_at + at, count)
                variance = load(weights, base[b, row] + variances_at + at, count)
                if sides > 2:
                    third = base[piece.block_c, row] + at
                    c = load(weights, third + piece.start_c, count)
                    c_variance = load(weights, third + piece.variances_c, count)
                    variance = variance * (c * c + c_variance) + mean * mean * c_variance
                    mean = mean * c
                store(variances, target, count, variance * (entry * entry))
                entry = entry * mean
            store(z, target, count, entry)


@inner
def weigh_rows(rows: LevelRows, first: int, count: int, line: int, width: int, tile: Tile) -> None:
    """Finish `count` rows of one level, which the tile has from `line` on in `width` columns:

    residual += z own  (if `predicts`),  z *= sqrt(W),  added = sum_rows W variances
    """
    z, variances, own, sums, _, _ = tile
    root, residual, predicts, stride = rows.root, rows.residual, rows.predicts, z.shape[1]
    for row in range(count if predicts else 0):
        fitted = load(z, 0, 0)
        for d in range(0, width, LANES):
            fitted = load(z, (line + row) * stride + d, LANES) * load(own, d, LANES) + fitted
        put(residual, first + row, get(residual, first + row) + total(fitted))
    for d in range(0, width, LANES):
        added = load(z, 0, 0)
        for row in range(count):
            at, factor = (line + row) * stride + d, get(root, first + row)
            store(z, at, LANES, load(z, at, LANES) * factor)
            added = load(variances, at, LANES) * (factor * factor) + added
            store(variances, at, LANES, 0.0)
        store(sums, d, LANES, added)
    for row in range(count):
        factor = -get(root, first + row) if predicts else 1.0
        put(z, (line + row) * stride + width, get(residual, first + row) * factor)


@inner
def look_ahead(base: Array, weights: Array, reach: Array, start: int, stop: int) -> None:
    """Start to fetch the other tables' rows, which lie all over memory."""
    for key in range(len(reach)):
        line, width = i64(get(reach, 2 * key)) * base.shape[1], get(reach, 2 * key + 1)
        for row in range(start, min(stop, base.shape[1])):
            prefetch(weights, get(base, line + row), width)
