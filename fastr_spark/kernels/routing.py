"""Finding, summing and sending the rows of a level."""

import numpy as np

from fastr_spark.kernels.compiler import compiled, i64
from fastr_spark.kernels.lanes import LANES, get, load, prefetch, put, store, total
from fastr_spark.model.arrays import Array

_ROWS_AHEAD = 8
# A variance keeps three bits of its mantissa, from 2^-27 to 2^5.
_LEAST_VARIANCE = (127 - 27) << 3


@compiled
def deduplicate(codes: Array, table: Array, distinct: Array, inverse: Array) -> int:
    """Fill `distinct` and `inverse`, and count the distinct codes. `table` is a hash table of
    zeros, whose length is a power of two above that count."""
    mask = len(table) - 1
    found = 0
    for row in range(len(codes)):
        code = codes[row]
        place = (i64(code) * 2654435761) & mask
        while table[place] != 0 and distinct[table[place] - 1] != code:
            place = (place + 1) & mask
        if table[place] == 0:
            distinct[found] = code
            found += 1
            table[place] = found
        inverse[row] = table[place] - 1
    return found


@compiled
def claim_positions(groups: Array, cursors: Array, positions: Array) -> None:
    """The step of a counting sort: each item takes the next position of its group."""
    for item in range(len(groups)):
        positions[item] = cursors[groups[item]]
        cursors[groups[item]] += 1


@compiled
def add_rows(target: Array, positions: Array, rows: Array) -> None:
    """`target[positions] += rows`, where positions may repeat and `target` may be wider."""
    width = rows.shape[1]
    for row in range(len(positions)):
        for d in range(0, width, LANES):
            at, count = i64(positions[row]) * target.shape[1] + d, width - d
            store(target, at, count, load(target, at, count) + load(rows, row * width + d, count))


def pack_rows(shard: Array, slots: Array, width: int) -> Array:
    """A table's rows as bytes for the network: a float32 unit, the `width` weights as 16-bit
    multiples of it, and the variances as floats of 8 bits."""
    out = np.empty((len(slots), -(-(4 + width + shard.shape[1]) // 4) * 4), np.uint8)
    _pack(shard, shard.view(np.int32), slots, width, out, out.view(np.int16), out.view(np.float32))
    return out


@compiled
def _pack(
    shard: Array, bits: Array, slots: Array, width: int, out: Array, shorts: Array, units: Array
) -> None:
    whole, size = shard.shape[1], out.shape[1]
    for line in range(len(slots)):
        prefetch(shard, i64(get(slots, min(line + _ROWS_AHEAD, len(slots) - 1))) * whole, whole)
        row, first, squares = i64(get(slots, line)) * whole, line * size, load(shard, 0, 0)
        for d in range(0, width, LANES):
            part = load(shard, row + d, width - d)
            squares = part * part + squares
        unit = np.float32(np.sqrt(total(squares) + 1e-30) / 32767)
        put(units, first >> 2, unit)
        for d in range(0, width, LANES):
            store(
                shorts,
                (first >> 1) + 2 + d,
                width - d,
                load(shard, row + d, width - d) * (1 / unit),
            )
        for d in range(width, whole, LANES):
            # A float's bits rise with its logarithm.
            level = (load(shard, 0, 0) + load(bits, row + d, whole - d)) * 2.0**-20
            store(out, first + 4 + width + d, whole - d, level - _LEAST_VARIANCE)


def unpack_rows(packed: Array, width: int, out: Array) -> None:
    _unpack(packed, packed.view(np.int16), packed.view(np.float32), width, out, out.view(np.int32))


@compiled
def _unpack(
    packed: Array, shorts: Array, units: Array, width: int, out: Array, bits: Array
) -> None:
    whole, size = out.shape[1], packed.shape[1]
    for line in range(len(out)):
        row, first, zeros = line * whole, line * size, load(out, 0, 0)
        for d in range(0, width, LANES):
            part = zeros + load(shorts, (first >> 1) + 2 + d, width - d)
            store(out, row + d, width - d, part * get(units, first >> 2))
        for d in range(width, whole, LANES):
            level = zeros + load(packed, first + 4 + width + d, whole - d) + _LEAST_VARIANCE
            store(bits, row + d, whole - d, level * 2.0**20)
