"""Finding, summing and sending the rows of a level."""

import numpy as np

from fastr_spark.kernels.compiler import compiled, i64
from fastr_spark.kernels.lanes import LANES, get, load, prefetch, put, store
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


@compiled
def pack_rows(shard: Array, slots: Array, width: int, out: Array) -> None:
    """A table's rows for the network, in `packed_bytes` each: a float32 unit, the `width` weights
    as 16-bit multiples of it, and the variances as floats of 8 bits."""
    bits, units, shorts = shard.view(np.uint32), out.view(np.float32), out.view(np.int16)
    whole, size = shard.shape[1], out.shape[1]
    for line in range(len(slots)):
        prefetch(shard, i64(slots[min(line + _ROWS_AHEAD, len(slots) - 1)]) * whole, whole)
        row, largest = i64(slots[line]) * whole, np.uint32(1 << 23)
        for k in range(width):
            largest = max(largest, np.uint32(get(bits, row + k) & 0x7FFFFFFF))
        unit = np.uint32(largest).view(np.float32) * np.float32(1 / 32767)
        units[line, 0], scale = unit, np.float32(1) / max(unit, np.float32(1e-30))
        for k in range(width):
            put(shorts, line * (size // 2) + 2 + k, np.int32(np.rint(get(shard, row + k) * scale)))
        for k in range(width, whole):
            level = np.int32((get(bits, row + k) + (1 << 19) >> 20) - _LEAST_VARIANCE)
            put(out, line * size + 4 + width + k, min(max(level, np.int32(0)), np.int32(255)))


@compiled
def unpack_rows(packed: Array, width: int, out: Array) -> None:
    bits, units, shorts = out.view(np.uint32), packed.view(np.float32), packed.view(np.int16)
    whole, size = out.shape[1], packed.shape[1]
    for line in range(len(out)):
        unit = units[line, 0]
        for k in range(width):
            put(out, line * whole + k, np.float32(get(shorts, line * (size // 2) + 2 + k)) * unit)
        for k in range(width, whole):
            level = np.uint32(get(packed, line * size + 4 + width + k))
            put(bits, line * whole + k, np.uint32(level + _LEAST_VARIANCE << 20))


def packed_bytes(width: int, whole: int) -> int:
    return -(-(4 + width + whole) // 4) * 4
