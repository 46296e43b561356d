"""Family clicks: each level's least squares, the links between items, and the best of a list."""

import numpy as np

from fastr_spark.kernels.compiler import compiled, inner, u64
from fastr_spark.model.arrays import Array

_TILE_ROWS = 2048


@compiled
def solve_click_levels(
    bounds: Array,
    partner: Array,
    lines: Array,
    strength: Array,
    others: Array,
    line: Array,
    gramian: Array,
    moments: Array,
    penalty: Array,
    ridges: Array,
    means: Array,
    free: Array,
    steps: int,
    vectors: Array,
) -> tuple[float, float]:
    """Move `vectors` (levels, K) by `steps` of conjugate gradients towards the least of

        sum_r strength_r (1 - z_r x)^2 + x' (gramian * M) x + ridge (x - mean)' penalty (x - mean)

    Level i has the rows `bounds[i]` to `bounds[i + 1]`, and `z_r = lines[r, line] *
    others[partner[r]]`. M is `moments[i][line, line]`, or 1 if `moments` is empty, as `means` may
    be. Columns where `free` is 0 stay. Returns the first sum, from before the move, and how far
    the whole fell.
    """
    width, loss, gain = len(line), 0.0, 0.0
    tile, matrix = np.empty((_TILE_ROWS, width), np.float32), np.empty((width, width), np.float32)
    work = np.empty((5, width), np.float32)
    left, direction, product, scale, spread = work[0], work[1], work[2], work[3], work[4]
    for level in range(len(vectors)):
        x, start, stop, ridge = vectors[level], bounds[level], bounds[level + 1], ridges[level]
        spread[:] = 1
        for j in range(width):
            if len(moments) and (j == 0 or line[j] != line[j - 1]):
                for k in range(width):
                    spread[k] = moments[level, line[j], line[k]]
            for k in range(width):
                matrix[j, k] = gramian[j, k] * spread[k] + ridge * penalty[j, k]
        for j in range(width):
            left[j], scale[j] = -_dot(matrix[j], x), matrix[j, j]
            if len(means):
                left[j] += ridge * _dot(penalty[j], means[level])
        for first in range(start, stop, _TILE_ROWS):
            for row in range(_fill(first, stop, partner, lines, others, line, tile)):
                z, weight = tile[row], strength[first + row]
                error = np.float32(1) - _dot(z, x)
                loss += weight * error * error
                for k in range(width):
                    left[k] += weight * error * z[k]
                    scale[k] += weight * z[k] * z[k]
        for k in range(width):
            scale[k] = free[k] / (scale[k] + np.float32(1e-12))
            direction[k] = scale[k] * left[k]
        size = _dot(left, direction)
        least = np.float32(1e-12) * size + np.float32(1e-30)
        for _ in range(steps):
            if size <= least:
                break
            for j in range(width):
                product[j] = _dot(matrix[j], direction)
            for first in range(start, stop, _TILE_ROWS):
                count = stop - start
                if count > _TILE_ROWS:
                    count = _fill(first, stop, partner, lines, others, line, tile)
                for row in range(count):
                    z = tile[row]
                    along = strength[first + row] * _dot(z, direction)
                    for k in range(width):
                        product[k] += along * z[k]
            length, before = size / max(_dot(direction, product), np.float32(1e-35)), size
            gain += float(length * size)
            size = np.float32(0)
            for k in range(width):
                x[k] += length * direction[k]
                left[k] -= length * product[k]
                size += scale[k] * left[k] * left[k]
            for k in range(width):
                direction[k] = scale[k] * left[k] + size / before * direction[k]
    return loss, gain


@compiled
def strongest_links(
    bounds: Array,
    windows: Array,
    nearness: Array,
    codes: Array,
    scales: Array,
    sources: Array,
    links: Array,
) -> None:
    """For each item i, the largest `scales[j] sum_r sum_n nearness[n] (windows[r, n] == j + 1)`.

    Item i has the code `codes[i]`, which is no source of its own, and the rows `bounds[i]` to
    `bounds[i + 1]`. The sums go to `links[i]`, which starts at zero, and their j to `sources[i]`.
    """
    sums = np.zeros(len(scales) + 1, np.float32)
    for item in range(len(codes)):
        for row in range(bounds[item], bounds[item + 1]):
            for place in range(len(nearness)):
                sums[windows[row, place]] += nearness[place]
        sums[0] = sums[codes[item] + 1] = 0
        for row in range(bounds[item], bounds[item + 1]):
            for source in windows[row]:
                if sums[source] > 0:
                    _offer(
                        sums[source] * scales[source - 1], source - 1, links[item], sources[item]
                    )
                    sums[source] = 0


@compiled
def add_linked(
    bounds: Array,
    past: Array,
    weights: Array,
    chosen: Array,
    sources: Array,
    links: Array,
    spread: Array,
    out: Array,
) -> None:
    """`out[r, c] += sum_l links[i, l] W_r[sources[i, l]]`, where `i = chosen[r, c]` is a line.

    W_r has the lines `weights[n]` at the items `past[n]`, for n from `bounds[r]` to
    `bounds[r + 1]`. `spread` (all items, parts) is room for it, and is zero before and after.
    """
    for row in range(len(chosen)):
        for n in range(bounds[row], bounds[row + 1]):
            for part in range(out.shape[2]):
                spread[past[n], part] = weights[n, part]
        for place, item in enumerate(chosen[row]):
            for link in range(links.shape[1] if 0 <= item < len(links) else 0):
                source = sources[item, link]
                if spread[source, -1]:
                    for part in range(out.shape[2]):
                        out[row, place, part] += links[item, link] * spread[source, part]
        for n in range(bounds[row], bounds[row + 1]):
            for part in range(out.shape[2]):
                spread[past[n], part] = 0


@compiled
def keep_best(
    scores: Array, first: int, bounds: Array, hidden: Array, best: Array, codes: Array
) -> None:
    """Merge `scores` (rows, items), whose codes start at `first`, into each row's `best` and
    `codes`. Row r leaves out the codes `hidden[bounds[r]:bounds[r + 1]]`, which spoils `scores`."""
    for row in range(len(scores)):
        own, kept = scores[row], best[row]
        for code in hidden[bounds[row] : bounds[row + 1]]:
            if first <= code < first + len(own):
                own[code - first] = kept[-1]
        for item in range(len(own)):
            if own[item] > kept[-1]:
                _offer(own[item], first + item, kept, codes[row])


@inner
def _offer(value: float, code: int, best: Array, codes: Array) -> None:
    """Into a list that falls. Among equals the lower code comes first."""
    place = len(best)
    while place and (
        value > best[place - 1] or (value == best[place - 1] and code < codes[place - 1])
    ):
        place -= 1
        if place + 1 < len(best):
            best[place + 1], codes[place + 1] = best[place], codes[place]
    if place < len(best):
        best[place], codes[place] = value, code


@inner
def _dot(one: Array, other: Array) -> np.float32:
    """`one @ other`."""
    total = np.float32(0)
    for k in range(u64(len(one))):
        total += one[k] * other[k]
    return total


@inner
def _fill(
    first: int, stop: int, partner: Array, lines: Array, others: Array, line: Array, tile: Array
) -> int:
    """`tile[r] = z_r` for the next rows from `first`. Returns their number."""
    count = min(_TILE_ROWS, stop - first)
    for row in range(count):
        other, values, z = others[partner[first + row]], lines[first + row], tile[row]
        for k in range(u64(len(line))):
            z[k] = other[k] * values[line[k]]
    return count
