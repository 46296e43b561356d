"""The Schur complement's product where the first chain is one key, and the rows are sorted by it.

A level whose rows all lie in one segment is eliminated right there, so nothing of that key passes
between the ranks. Only the few *split* levels need their sums added up first. The other chains'
vectors are fetched once for all of a rank's rows.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from fastr_spark import kernels, switches
from fastr_spark.kernels.lanes import LANES, aligned
from fastr_spark.kernels.runs import CrossedRows, add_run_sums, add_what_runs_leave
from fastr_spark.model.arrays import Array
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.levels.joint.rows import Segment, WorkingRows
from fastr_spark.train.parallel.routes import Route


class _OtherChains:
    """The paths that this rank's rows meet, as the *lines* of one array, chain after chain."""

    def __init__(self, rows: WorkingRows) -> None:
        self.chains, self.routes, self.first_lines, self.ends = rows.chains[1:], [], [], [0]
        for number, chain in enumerate(self.chains, 1):
            table = chain.inner.table
            is_met = np.zeros(table.block.levels, bool)
            for segment in rows.segments:
                is_met[segment.routes[number].fetch(table.codes)] = True
            route = Route(np.flatnonzero(is_met).astype(np.int32), len(is_met), rows.group)
            self.routes.append(route)
            self.first_lines.append(np.zeros(len(is_met), np.uint32))
            self.first_lines[-1][is_met] = self.ends[-1] + chain.path * route.inverse
            self.ends.append(self.ends[-1] + chain.path * route.count)

    def lines_of(self, segment: Segment) -> Array:
        """(slots, rows)."""
        (matrix,), found = segment.matrices.values(), []
        for number, (chain, firsts) in enumerate(
            zip(self.chains, self.first_lines, strict=True), 1
        ):
            route = segment.routes[number]
            of_rows = firsts[route.fetch(chain.inner.table.codes)].take(route.inverse)
            found.append(matrix.within[matrix.slots[number]] + of_rows)
        return np.concatenate(found)

    def fetched(self, vectors: Sequence[Array]) -> Array:
        """(lines, columns), from each chain's vector."""
        parts = zip(self.chains, self.routes, vectors, strict=True)
        paths = (route.fetch(chain.paths(vector)) for chain, route, vector in parts)
        return np.concatenate([each.reshape(-1, each.shape[2]) for each in paths])

    def sent(self, lines: Array) -> list[Array]:
        """The transpose of `fetched`."""
        found, columns = [], lines.shape[1]
        parts = np.split(lines, self.ends[1:-1])
        for chain, route, part in zip(self.chains, self.routes, parts, strict=True):
            paths = np.zeros((chain.inner.levels, chain.path * columns))
            route.add(part.reshape(-1, paths.shape[1]), paths)
            found.append(chain.from_paths(paths.reshape(-1, chain.path, columns)))
        return found


class _Runs:
    """Of one segment, in the order of its route to the first key."""

    def __init__(self, segment: Segment, lines: Array, rows: WorkingRows) -> None:
        route, link, scratch = segment.routes[0], rows.chains[0].inner, rows.scratch
        (matrix,), self.route = segment.matrices.values(), route
        own, others = matrix.slots[0], slice(matrix.slots[1].start, matrix.slots[-1].start)
        self.rows = CrossedRows(
            matrix.within[own],
            matrix.entries[own],
            scratch.keep(lines),
            matrix.entries[others],
            matrix.weight,
        )
        firsts = np.flatnonzero(np.diff(route.inverse.astype(np.int64), prepend=-1))
        self.spans = scratch.zeros((route.count, 2), np.int64)
        self.spans[route.inverse[firsts], 0] = firsts
        self.spans[route.inverse[firsts], 1] = np.append(firsts, segment.rows)[1:]
        self.split = np.flatnonzero(np.diff(self.spans)[:, 0] < route.fetch(link.table.staged_rows))
        self.split_codes = route.fetch(link.table.codes)[self.split].astype(np.int32)
        self.inverses = scratch.zeros((route.count, link.width, link.width))

    def sums(self, x: Array, runs: Array | slice = slice(None)) -> Array:
        """(runs, width, 16): `Z' W B x`."""
        spans = self.spans[runs]
        sums = aligned((len(spans), self.inverses.shape[1], LANES))
        add_run_sums(self.rows, spans, x, sums)
        return sums


def _what_is_left(x: Array, given: tuple[_Runs, Array]) -> Array:
    runs, split_sums = given
    sums, out = runs.sums(x), aligned(x.shape)
    sums[runs.split] = split_sums
    add_what_runs_leave(runs.rows, runs.spans, x, runs.inverses, sums, out)
    return out


def _blocks(x: Array) -> Iterator[tuple[slice, Array]]:
    """Of 16 columns each. The last is filled up with zeros."""
    for part in slices(x.shape[1], LANES):
        block = aligned((len(x), LANES))
        block[:, : part.stop - part.start] = x[:, part]
        yield part, block


class LocalElimination:
    """Z is the first chain's design, A its own matrix, and B the other chains' design.

    Every rank must make one, and call its methods in step.
    """

    @staticmethod
    def suits(rows: WorkingRows) -> bool:
        first, *others = rows.chains
        lines = sum(each.inner.table.block.levels * each.path for each in others)
        is_simple = len(first.links) == 1 and len(rows.segments[0].matrices) == 1
        return is_simple and 0 < lines <= switches.CROSSED_LOOKUP_WEIGHTS

    def __init__(self, rows: WorkingRows) -> None:
        self.group, self.link, self.others = rows.group, rows.chains[0].inner, _OtherChains(rows)
        self.runs = [_Runs(each, self.others.lines_of(each), rows) for each in rows.segments]
        split_codes = np.concatenate([each.split_codes for each in self.runs])
        self.split_route = Route(split_codes, self.link.table.block.levels, self.group)

    def renew(self) -> None:
        """After A has changed."""
        for each in self.runs:
            each.route.fetch(self.link.inverse, out=each.inverses)

    def into_first(self, vectors: Sequence[Array]) -> Array:
        """`Z' W B x`."""
        x, link = self.others.fetched(vectors), self.link
        found = np.empty((link.levels * link.width, x.shape[1]))
        for part, block in _blocks(x):
            used = part.stop - part.start
            total = np.zeros((link.levels, link.width * used))
            of_segments = self.group.map(partial(_Runs.sums, x=block), self.runs)
            for each, sums in zip(self.runs, of_segments, strict=True):
                each.route.add(sums[:, :, :used].reshape(-1, total.shape[1]), total)
            found[:, part] = total.reshape(-1, used)
        return found

    def product(self, vectors: Sequence[Array]) -> list[Array]:
        """`B' W (B x - Z A^-1 Z' W B x)`."""
        x = self.others.fetched(vectors)
        found = np.zeros_like(x)
        for part, block in _blocks(x):
            given = zip(self.runs, self._split_sums(block), strict=True)
            for out in self.group.map(partial(_what_is_left, block), given):
                found[:, part] += out[:, : part.stop - part.start]
        return self.others.sent(found)

    def _split_sums(self, block: Array) -> list[Array]:
        """For each segment (its split levels, width, 16), over all rows of those levels."""
        route, size = self.split_route, self.link.width * LANES
        parts = np.concatenate([each.sums(block, each.split) for each in self.runs])
        here = np.zeros((route.count, size))
        kernels.add_rows(here, route.inverse, parts.reshape(-1, size))
        totals = route.summed(here)[route.inverse].reshape(parts.shape)
        return np.split(totals, np.cumsum([len(each.split) for each in self.runs])[:-1])
