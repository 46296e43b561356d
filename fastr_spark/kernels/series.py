"""Passes along series. Arrays are (series, times), in order of time."""

import numpy as np

from fastr_spark.kernels.compiler import compiled, inner
from fastr_spark.model.arrays import Array


@compiled
def running_medians(values: Array, half: int, stride: int, is_centred: bool, out: Array) -> None:
    """`out[s, t]` is the median of `2 half + 1` values around t that lie a multiple of `stride`
    away. NaNs are passed over. Near the ends a centred window shrinks, and any other slides."""
    kept, places = np.empty(values.shape[1]), np.empty(values.shape[1], np.int64)
    window = np.empty(2 * half + 2)
    for series in range(len(values)):
        row = out[series]
        for phase in range(stride):
            count = 0
            for time in range(phase, values.shape[1], stride):
                if not np.isnan(values[series, time]):
                    kept[count], places[count] = values[series, time], time
                    count += 1
            low, high = 0, 0
            for middle in range(count):
                reach = min(half, middle, count - 1 - middle) if is_centred else half
                first = max(min(middle - reach, count - 2 * reach - 1), 0)
                while low < first:
                    _take_out(window, high - low, kept[low])
                    low += 1
                while high < min(first + 2 * reach + 1, count):
                    _put_in(window, high - low, kept[high])
                    high += 1
                row[places[middle]] = (
                    window[(high - low) // 2] + window[(high - low - 1) // 2]
                ) / 2
            if is_centred and count > 3:
                # Tukey's rule for an end: between its neighbour and the line through two of them.
                for end, inward in ((0, 1), (count - 1, -1)):
                    near = row[places[end + inward]]
                    line = 3 * near - 2 * row[places[end + 2 * inward]]
                    row[places[end]] = max(min(near, line), min(max(near, line), kept[end]))


@inner
def _take_out(window: Array, size: int, value: float) -> None:
    """Of the sorted `window[:size]`."""
    place = 0
    while window[place] != value:
        place += 1
    for later in range(place, size - 1):
        window[later] = window[later + 1]


@inner
def _put_in(window: Array, size: int, value: float) -> None:
    """Into the sorted `window[:size]`."""
    while size and window[size - 1] > value:
        window[size] = window[size - 1]
        size -= 1
    window[size] = value


@compiled
def moving_ratios(above: Array, below: Array, width: float, is_positive: bool, out: Array) -> None:
    """`out[s, t] = sum(above) / sum(below)`, over `width` steps around t.

    Near a series's ends the ratio goes on along its change over one width, which no season of that
    period can tilt. If it `is_positive`, it stays within a factor of 2 there.
    """
    times, half = above.shape[1], int(np.ceil(width / 2 - 0.5))
    edge, sums = width / 2 + 0.5 - half, np.zeros((2, times + 1))
    for series in range(len(above)):
        top, bottom, row, first, last = above[series], below[series], out[series], times, -1
        for t in range(times):
            sums[0, t + 1], sums[1, t + 1] = sums[0, t] + top[t], sums[1, t] + bottom[t]
            if bottom[t] > 0:
                first, last = min(first, t), t
        first, last = first + half, last - half
        if first > last:
            row[:] = sums[0, times] / max(sums[1, times], 1e-300)
            continue
        for t in range(first, last + 1):
            low, high = t - half, t + half
            weight = sums[1, high] - sums[1, low + 1] + edge * (bottom[low] + bottom[high])
            total = sums[0, high] - sums[0, low + 1] + edge * (top[low] + top[high])
            row[t] = total / weight if weight > 1e-9 or t == first else row[t - 1]
        lag = min(int(width + 0.5), last - first)
        for end, inward, start, stop in ((first, 1, 0, first), (last, -1, last + 1, times)):
            slope = inward * (row[end + inward * lag] - row[end]) / width
            for t in range(start, stop):
                value = row[end] + slope * min(max(t - end, -half), half)
                row[t] = min(max(value, row[end] / 2), 2 * row[end]) if is_positive else value


@compiled
def add_season_losses(
    values: Array,
    weights: Array,
    counted: Array,
    knots: int,
    lags: Array,
    decays: Array,
    strengths: Array,
    squared: Array,
    losses: Array,
) -> None:
    """Cell c is knot `c % knots` of one turn. With `a <- decay a + weight value` and
    `b <- decay b + weight` from turn to turn, `a / (b + strength)` predicts the same knot `lags`
    turns on. Its errors, times `counted`, go into `losses` (series, decays, strengths).

    `strengths` is (decays, strengths). `squared` says for each series how an error counts.
    """
    cells, sums = values.shape[1], np.empty((knots, 2, len(decays)))
    for series in range(len(values)):
        sums[:] = 0
        for cell in range(cells):
            if weights[series, cell] <= 0:
                continue
            a, b, weight = sums[cell % knots, 0], sums[cell % knots, 1], weights[series, cell]
            for d in range(len(decays)):
                a[d] = decays[d] * a[d] + weight * values[series, cell]
                b[d] = decays[d] * b[d] + weight
            for lag in lags:
                later = cell + lag * knots
                if later < cells and counted[series, later] > 0:
                    value, count = values[series, later], counted[series, later]
                    for d in range(len(decays)):
                        for s in range(strengths.shape[1]):
                            error = abs(value - a[d] / (b[d] + strengths[d, s]))
                            losses[series, d, s] += (
                                count * error * (error if squared[series] else 1)
                            )


@compiled
def smooth_turns(
    values: Array, weights: Array, knots: int, decays: Array, strengths: Array, out: Array
) -> None:
    """`out[s, c] = sum(d^|turns| weight value) / (sum(d^|turns| weight) + strength)`, over the
    cells of c's knot, with the series's own decay d and strength."""
    cells = values.shape[1]
    early, late = np.zeros((2, cells + knots)), np.zeros((2, cells + knots))
    for series in range(len(values)):
        decay, value, weight = decays[series], values[series], weights[series]
        for c in range(cells):
            early[0, c + knots] = decay * early[0, c] + weight[c] * value[c]
            early[1, c + knots] = decay * early[1, c] + weight[c]
        for c in range(cells - 1, -1, -1):
            late[0, c] = decay * late[0, c + knots] + weight[c] * value[c]
            late[1, c] = decay * late[1, c + knots] + weight[c]
            total = decay * early[1, c] + late[1, c] + strengths[series]
            out[series, c] = (decay * early[0, c] + late[0, c]) / max(total, 1e-12)


@compiled
def filter_levels(
    values: Array,
    targets: Array,
    precisions: Array,
    jumps: Array,
    counted: Array,
    members: Array,
    steps: Array,
    reaches: Array,
    squared: Array,
    losses: Array,
    states: Array,
) -> None:
    """Kalman filters of `value = level + noise`, in which

        slope <- fade slope + a step,   level <- level + slope + a step

    `members` (4, filters) has the variances of the two steps, the fade, and the slope's variance at
    the start, all for noise of variance `1 / precision`. `level + reaches[h] slope` predicts
    `targets` `steps[h]` on. Its errors, times `counted`, go into `losses` (series, steps, filters).
    `states` (series, 2, filters) gets the last level and slope. At `jumps` the level starts anew.
    """
    times, count = values.shape[1], members.shape[1]
    walk, bend, fade, covariances = members[0], members[1], members[2], np.empty((3, count))
    of_level, between, of_slope = covariances[0], covariances[1], covariances[2]
    for series in range(len(values)):
        level, slope, seen, gap = states[series, 0], states[series, 1], 0, 0
        for t in range(times):
            gap += 1
            if gap > steps[-1] + 1:  # A series that has paused is not carried on along its slope.
                slope[:] = 0
            for k in range(count if seen else 0):
                slope[k] *= fade[k]
                level[k] += slope[k]
                kept, shared = fade[k] * fade[k] * of_slope[k], fade[k] * between[k]
                of_level[k] += 2 * shared + kept + walk[k]
                between[k], of_slope[k] = shared + kept, kept + bend[k]
            if jumps[series, t]:
                of_level[:] += 1e6
            if precisions[series, t] <= 0:
                continue
            value, noise = values[series, t], 1 / precisions[series, t]
            for k in range(0 if seen else count):
                level[k], of_level[k], between[k], of_slope[k] = value, noise, 0, members[3, k]
            for k in range(count if seen else 0):
                inverse = 1 / (of_level[k] + noise)
                surprise = (value - level[k]) * inverse
                level[k] += of_level[k] * surprise
                slope[k] += between[k] * surprise
                of_slope[k] -= between[k] * between[k] * inverse
                between[k] *= noise * inverse
                of_level[k] *= noise * inverse
            seen, gap = seen + 1, 0
            for h in range(len(steps) if seen > 2 else 0):
                if t + steps[h] < times and counted[series, t + steps[h]] > 0:
                    later, weight = targets[series, t + steps[h]], counted[series, t + steps[h]]
                    loss, reach, is_squared = losses[series, h], reaches[h], squared[series]
                    for k in range(count):
                        error = abs(later - level[k] - reach[k] * slope[k])
                        loss[k] += weight * error * (error if is_squared else 1.0)


@compiled
def add_walk_products(
    places: Array,
    amounts: Array,
    weights: Array,
    span: int,
    walks: Array,
    products: Array,
    spans: Array,
    determinants: Array,
) -> None:
    """For a design X whose rows have `amounts` at `places`, both (entries, series, times).

    `products` (series, columns, columns) gets `X'WX`. A level is constant over each `span` of
    steps, and moves between them with the variance `walks`. With `L L'` its posterior precision and
    H its design, `spans` (series, spans, columns) gets `L^-1 H'WX`, so that the level leaves
    `products - spans' spans`. `determinants` gets the log of `det(L L') walks^(spans - 1)`.
    """
    entries, times, count = len(places), weights.shape[1], spans.shape[1]
    for series in range(len(weights)):
        product, sums, tie, below = products[series], spans[series], 1 / walks[series], 0.0
        for number in range(count):
            line, total = sums[number], 1e-12
            for t in range(number * span, min((number + 1) * span, times)):
                weight = weights[series, t]
                total += weight
                for one in range(entries if weight > 0 else 0):
                    place, amount = places[one, series, t], weight * amounts[one, series, t]
                    line[place] += amount
                    for other in range(entries if amount != 0 else 0):
                        product[place, places[other, series, t]] += (
                            amount * amounts[other, series, t]
                        )
            neighbours = (number > 0) + (number < count - 1)
            pivot = np.sqrt(max(total + tie * neighbours - below * below, 1e-9))
            before = sums[max(number - 1, 0)]
            for column in range(len(line)):
                line[column] = (line[column] - below * before[column]) / pivot
            determinants[series] += np.log(pivot * pivot / (tie if number else 1.0))
            below = -tie / pivot
