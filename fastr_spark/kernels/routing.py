"""Finding and summing the rows of a level."""

from fastr_spark.kernels.compiler import compiled, i64
from fastr_spark.kernels.lanes import LANES, load, store
from fastr_spark.model.arrays import Array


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
    """`target[positions] += rows`, where positions may repeat."""
    width = rows.shape[1]
    for row in range(len(positions)):
        for d in range(0, width, LANES):
            at, count = i64(positions[row]) * width + d, width - d
            store(target, at, count, load(target, at, count) + load(rows, row * width + d, count))
