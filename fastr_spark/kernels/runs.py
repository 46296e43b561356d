"""Products with crossed keys, for rows that come in *runs*: one for each level of the first key.

Z is that key's design and B the other keys'. Vectors have 16 columns, so each line is a `cell`.
"""

from typing import Any, NamedTuple

import numpy as np

from fastr_spark.kernels.compiler import compiled_in_order, i64, inner, u64
from fastr_spark.kernels.lanes import LANES, borrowed, cell, load, set_cell
from fastr_spark.model.arrays import Array

_TILE_ROWS = 64


class CrossedRows(NamedTuple):
    within: Array
    own_entries: Array
    """Both (slots, rows): Z, with columns that count along one level's weights."""
    columns: Array
    entries: Array
    """Both (slots, rows): B."""
    weight: Array


@inner
def _lines(count: int) -> Array:
    """Room for so many cells, none of which straddles two cache lines."""
    room = np.empty((count + 1) * LANES)
    first = -i64(room.ctypes.data) % 64 // 8
    return room[first : first + count * LANES]


@inner
def _of_others(rows: CrossedRows, first: Any, count: Any, x: Array, tile: Array) -> None:
    """`tile` becomes `count` rows of `B x`."""
    for n in range(count):
        set_cell(tile, n, cell(x, rows.columns[0, first + n]) * rows.entries[0, first + n])
    for slot in range(u64(1), u64(len(rows.columns))):
        for n in range(count):
            line, entry = rows.columns[slot, first + n], rows.entries[slot, first + n]
            set_cell(tile, n, cell(x, line) * entry + cell(tile, n))


@compiled_in_order
def add_run_sums(given: CrossedRows, spans: Array, x: Array, sums: Array) -> None:
    """`sums[run] += Z' W B x` over a run's rows, whose first and stop are `spans[run]`.

    `sums` is (runs, width, 16). A sum stays in a register for as long as its column does.
    """
    rows, tile = borrowed(given), _lines(_TILE_ROWS)
    for run in range(len(spans)):
        level_at = u64(run * sums.shape[1])
        for start in range(spans[run, 0], spans[run, 1], _TILE_ROWS):
            first, count = u64(start), u64(min(_TILE_ROWS, spans[run, 1] - start))
            _of_others(rows, first, count, x, tile)
            for slot in range(u64(len(rows.within))):
                column = rows.within[slot, first]
                found = cell(sums, level_at + column)
                for n in range(count):
                    if rows.within[slot, first + n] != column:
                        set_cell(sums, level_at + column, found)
                        column = rows.within[slot, first + n]
                        found = cell(sums, level_at + column)
                    entry = rows.own_entries[slot, first + n] * rows.weight[first + n]
                    found = cell(tile, n) * entry + found
                set_cell(sums, level_at + column, found)


@compiled_in_order
def add_what_runs_leave(
    given: CrossedRows, spans: Array, x: Array, inverses: Array, sums: Array, out: Array
) -> None:
    """`out += B' W (B x - Z s)`, where a run's s is `inverses[run] @ sums[run]`."""
    rows, width = borrowed(given), sums.shape[1]
    answer, tile = _lines(width), _lines(_TILE_ROWS)
    for run in range(len(spans)):
        for one in range(width):
            found = load(x, 0, 0)
            for other in range(width):
                found = cell(sums, run * width + other) * inverses[run, one, other] + found
            set_cell(answer, one, found)
        for start in range(spans[run, 0], spans[run, 1], _TILE_ROWS):
            first, count = u64(start), u64(min(_TILE_ROWS, spans[run, 1] - start))
            _of_others(rows, first, count, x, tile)
            for n in range(count):
                left = cell(tile, n)
                for slot in range(u64(len(rows.within))):
                    own = cell(answer, rows.within[slot, first + n])
                    left = left - own * rows.own_entries[slot, first + n]
                set_cell(tile, n, left * rows.weight[first + n])
            for slot in range(u64(len(rows.columns))):
                for n in range(count):
                    line, entry = rows.columns[slot, first + n], rows.entries[slot, first + n]
                    set_cell(out, line, cell(tile, n) * entry + cell(out, line))
