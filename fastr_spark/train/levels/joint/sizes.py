"""The pieces in which the joint solver works, and the room that it takes. This loads no torch."""

from collections.abc import Sequence

from fastr_spark import switches
from fastr_spark.model.layout import Block

SEGMENT_NUMBERS = 1 << 24
"""The most that the paths which one batch meets may hold."""
MOST_PROBES = 256
_PANEL_NUMBERS = 1 << 23
# Conjugate gradients hold so many copies of a panel.
_PANELS_AT_ONCE = 12
# Random draws for crossed keys keep one on disk for each iteration. Even crossing takes three.
_PANELS_OF_DRAWS = 3


def panel_columns(numbers: int, workers: int) -> int:
    """How many columns to work on at once, if the largest chain's paths hold so many numbers."""
    return min(max(_PANEL_NUMBERS * workers // numbers, 4), MOST_PROBES)


def joint_bytes(
    blocks: Sequence[Block], replicated: int, slots: int, workers: int, rows: int
) -> tuple[float, float]:
    """A worker's memory and disk, for sharded `blocks` and rows with so many non-zero `slots`.

    The driver does not know which keys nest. Memory is for the dearer case, so that it suffices.
    For disk, a key nests if the largest one has all its columns.
    """
    columns, path = replicated + 1, sum(each.width for each in blocks)
    weights = sum(each.levels * each.width for each in blocks) / workers
    fronts = sum(each.levels * each.width**2 for each in blocks) / workers
    # The coupling by paths, the right-hand sides and their solutions; then each row's entries.
    matrices = 3 if len(blocks) > 1 else 2  # Crossed keys copy the inverses to the rows.
    kept = 8 * (3 * weights * columns + matrices * fronts) + rows / workers * (12 * slots + 24)
    memory, disk = min(kept, switches.SCRATCH_BYTES), max(kept - switches.SCRATCH_BYTES, 0)
    if blocks:
        paths = max(each.levels for each in blocks) * path
        panel = panel_columns(max(each.levels * each.width for each in blocks), workers)
        panel = min(panel, MOST_PROBES if len(blocks) > 1 else columns)
        segment = min(paths * max(columns, panel), SEGMENT_NUMBERS)
        memory += 8 * (3 * segment + _PANELS_AT_ONCE * weights * panel + 5 * paths * path / workers)
        largest = max(blocks, key=lambda each: each.levels * each.width)
        crossed = sum(b.levels * b.width for b in blocks if not set(b.key) <= set(largest.key))
        disk += 8 * _PANELS_OF_DRAWS * panel * crossed / workers
    return memory, disk
