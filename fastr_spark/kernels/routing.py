"""Finding and summing the rows of a level."""

from fastr_spark.kernels.compiler import compiled, i64
from fastr_spark.kernels.lanes import LANES, load, store
from fastr_spark.model.arrays import Array


@compiled
def deduplicate(codes: Array, table: Array, distinct: Array, inverse: Array) -> int:
    """Fill `distinct` and `inverse` so that `distinct[inverse] = codes`, and count the distinct.

    `table` is a hash table of zeros, whose length is a power of two above that count.
    """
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
    """The step of a counting sort: `positions[i] = cursors[groups[i]]`, which then moves on."""
    for item in range(len(groups)):
        positions[item] = cursors[groups[item]]
        cursors[groups[item]] += 1


@compiled
def add_rows(target: Array, positions: Array, rows: Array) -> None:
    """`target[positions] += rows`, where positions may repeat and `target` may be wider."""
    width = rows.shape[1]
    for row in range(len(positions)):
        for d in range(0, width, LANES):
            into, source, count = (
                i64(positions[row]) * target.shape[1] + d,
                row * width + d,
                width - d,
            )
            store(target, into, count, load(target, into, count) + load(rows, source, count))
