"""The second step: what a group's levels add to its variance, and take off its gradient."""

import numpy as np
import pyarrow as pa

from fastr_spark.model.arrays import Array
from fastr_spark.model.layout import Block
from fastr_spark.reporting.averages.question import (
    CELL,
    GROUP,
    LEVEL,
    OF_GROUP,
    Question,
    concatenated,
    merged,
    records,
    run_starts,
)
from fastr_spark.storage.cells import unpack_column


def part_width(question: Question, block: Block) -> int:
    """Of a line of a key's sums: its variance, `(G - D) c`, and `c` times the rest of K."""
    key = question.averaging.keys.get(block.name) if question.averaging else None
    return 1 + block.linear_width + (key.columns if key else 0)


def by_groups(question: Question, batch: pa.RecordBatch) -> pa.RecordBatch:
    """From whole cells to records of their groups."""
    contrasts = len(question.contrasts)
    own, sums = merged(batch, OF_GROUP, CELL, (contrasts, question.group_width))
    groups = own[GROUP].to_numpy()
    parts = [records(OF_GROUP, groups, groups, sums)]
    for part, block in enumerate(question.blocks):
        own, sums = merged(batch, part, CELL, (contrasts, question.level_width(block)))
        if len(own):
            groups = own[GROUP].to_numpy()
            order = np.argsort(groups, kind="stable")
            lines = _of_cells(question, block, sums[order], own[LEVEL].take(order))
            firsts = run_starts(groups[order])
            lines = np.add.reduceat(lines, firsts) if len(firsts) < len(lines) else lines
            groups = groups[order][firsts]
            parts.append(records(part, groups, groups, lines))
    return concatenated(parts)


def _of_cells(question: Question, block: Block, sums: Array, cells: pa.Array) -> Array:
    """(cells, lines, `part_width`)."""
    assert question.averaging is not None
    lines = np.zeros((len(sums), question.lines, part_width(question, block)), np.float32)
    sums, width = sums.astype(np.float32, copy=False), block.linear_width
    lines[:, :, 0] = _of_factors(question, block, sums)
    if key := question.averaging.keys.get(block.name):
        pairs = len(block.pairs[0])
        numbers = unpack_column(cells, pairs + key.cell_width)
        own, rest = key.of_levels(block, numbers[:, :pairs], numbers[:, pairs:])
        gradient = sums[:, :, :width] * question.pattern(block).astype(np.float32)
        lines[:, :, 0] += np.einsum("cli,cli->cl", gradient @ own, gradient)
        lines[:, :, 1 : 1 + width] = gradient @ (key.prior - own).astype(np.float32)
        if key.columns:
            lines[:, :, 1 + width :] = gradient @ rest
    return lines


def _of_factors(question: Question, block: Block, sums: Array) -> Array:
    """(cells, lines): dimensions err apart, and a curve's neighbouring functions together."""
    variances, start = np.zeros((len(sums), question.lines), np.float32), block.linear_width
    for side in (side for side in block.sides if side.term.factorized):
        errors = sums[:, :, start : (start := start + question.factor_width(side))]
        if (matrix := question.swept.get(side.effect.basis)) is not None:
            errors = matrix.astype(np.float32) @ errors.reshape(len(sums), -1, side.term.dim)
        variances += np.einsum("cld,cld->cl", errors, errors)
    return variances
