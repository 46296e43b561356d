"""Some rows of one key's design Z, written out densely for the kernels that solve its levels."""

from typing import NamedTuple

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


class Tile(NamedTuple):
    z: Array
    """(rows, stride): `sqrt(W) Z`, and then the residual. Zeros between uses."""
    unsure: Array
    """(rows, stride): the variances of Z, from the other sides. Zeros between uses."""
    own: Array
    """(stride,): the level's weights."""

    @classmethod
    def of(cls, rows: int, width: int, dtype: type) -> "Tile":
        stride = whole_vectors(width + 1)
        return cls(
            *(aligned(shape, dtype) for shape in ((rows, stride), (rows, stride), (stride,)))
        )


@inner
def fill_tile(rows: LevelRows, start: u64, stop: u64, z: Array, unsure: Array) -> None:
    """Write the rows' non-zeros of Z and of its variances, both still unweighted."""
    pieces, index, value, base, weights = rows[:5]
    stride = u64(z.shape[1])
    if rows.predicts:
        add_pieces(rows.rest, index, value, base, weights, start, stop, rows.residual)
    for number in range(len(pieces)):
        piece = pieces[number]
        slot, last, dim, count, sides = piece.slot, piece.last, piece.dim, piece.count, piece.sides
        own, b, means, variances = piece.start_a, piece.block_b, piece.start_b, piece.variances_b
        if count == sides == 1:
            for row in range(start, stop):
                put(z, (row - start) * stride + own + index[slot, row], value[slot, row])
            continue
        for row in range(start, stop):
            at = index[slot, row] * dim
            entry = repeated(value, slot, last, row, dim)
            target = (row - start) * stride + own + at
            if sides > 1:
                mean = load(weights, base[b, row] + means + at, count)
                variance = load(weights, base[b, row] + variances + at, count)
                if sides > 2:
                    third = base[piece.block_c, row] + at
                    c = load(weights, third + piece.start_c, count)
                    c_variance = load(weights, third + piece.variances_c, count)
                    variance = variance * (c * c + c_variance) + mean * mean * c_variance
                    mean = mean * c
                store(unsure, target, count, variance * (entry * entry))
                entry = entry * mean
            store(z, target, count, entry)


@inner
def weigh_rows(
    rows: LevelRows,
    first: int,
    count: int,
    line: int,
    tile: Tile,
    own: Array,
    spread: Array,
    level: int,
) -> None:
    """Finish `count` rows of one level, which the tile has from `line` on. `own` and `spread` are
    (levels, width or more): the weights, and the sums of the weighted variances."""
    z, unsure, weights = tile
    root, residual, predicts, shift = rows.root, rows.residual, rows.predicts, rows.shift
    stride, width = z.shape[1], len(shift)
    if predicts:
        for d in range(0, width, LANES):
            shifted = load(shift, d, width - d) + load(own, level * own.shape[1] + d, width - d)
            store(weights, d, LANES, shifted)
        for row in range(count):
            fitted = load(z, 0, 0)
            for d in range(0, width, LANES):
                part = load(z, (line + row) * stride + d, LANES)
                fitted = part * load(weights, d, LANES) + fitted
            put(residual, first + row, get(residual, first + row) + total(fitted))
    for d in range(0, width, LANES):
        added = load(z, 0, 0)
        for row in range(count):
            at, factor = (line + row) * stride + d, get(root, first + row)
            store(z, at, LANES, load(z, at, LANES) * factor)
            added = load(unsure, at, LANES) * (factor * factor) + added
            store(unsure, at, LANES, 0.0)
        at = level * spread.shape[1] + d
        store(spread, at, width - d, load(spread, at, width - d) + added)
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
