"""The model's terms, cut into pieces that each fit one vector."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastr_spark.kernels.lanes import LANES, MOST_REPEATED
from fastr_spark.model.arrays import Array

_SIDE_FIELDS = [f"{name}_{side}" for side in "abc" for name in ("block", "start", "variances")]
PIECE = np.dtype(
    [
        (name, np.uint32)
        for name in ("slot", "last", "dim", "count", "sides", "width", *_SIDE_FIELDS)
    ]
)
"""The slots from `slot` to `last` meet `count` adjacent weights on each of up to three `sides`.
They lie `index[slot] * dim` past the side's `start`, and likewise past its `variances`.
`width` is that of the whole term's side."""


def cut_term(
    slots: slice, adjacent: int, dim: int, width: int, sides: Sequence[tuple[int, int, int]]
) -> Iterator[tuple[int, ...]]:
    """Lines of `PIECE`. Each run of `adjacent` slots has consecutive basis functions, and `sides`
    has each one's block and where its weights and variances start."""
    step = max(
        (n for n in range(1, MOST_REPEATED + 1) if adjacent % n == 0 and n * dim <= LANES),
        default=1,
    )
    for slot in range(slots.start, slots.stop, step):
        taken = min(step, slots.stop - slot)
        for skip in range(0, dim, LANES):
            count = min(taken * dim - skip, LANES)
            places = [
                n
                for block, start, variances in sides
                for n in (block, start + skip, variances + skip)
            ]
            places += [0] * (len(_SIDE_FIELDS) - len(places))
            yield slot, slot + taken - 1, dim, count, len(sides), width, *places


def plain_segments(width: int) -> Array:
    """Pieces that cover a level's weights, whatever the row."""
    segments = np.zeros(-(-width // LANES), PIECE)
    segments["start_a"] = np.arange(0, width, LANES)
    segments["count"] = np.minimum(width - segments["start_a"], LANES)
    return segments
