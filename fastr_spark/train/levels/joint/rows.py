"""A worker's rows as sparse matrices on its own disk, for the many products of one sweep."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fastr_spark import kernels
from fastr_spark.model.arrays import Array
from fastr_spark.train.levels.global_system import GlobalColumns
from fastr_spark.train.levels.joint.chain import Chain
from fastr_spark.train.levels.joint.scratch import Scratch
from fastr_spark.train.parallel.design import Lookup
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.parallel.routes import Route


@dataclass
class Matrix:
    """One parameter's design. The arrays are (slots, rows), with each chain's slots in turn and
    the replicated weights' last. `columns` count through a segment's flat vector, and `within`
    along one path, or along the replicated weights."""

    columns: Array
    within: Array
    entries: Array
    slots: list[slice]
    weight: Array
    """(rows,): this sweep's information, times the row's weight."""
    sources: list[int]
    """Each slot's place in a chunk."""
    parameters: tuple[str, ...]
    """A coupled family also has a matrix for each pair, with the slots of both. The information
    that the two share is its weight, and is taken off their own, as `2ab = (a + b)^2 - a^2 - b^2`.
    """


class Segment:
    """One batch. Its flat vector has the paths of the levels that it meets, chain after chain,
    and then the replicated weights."""

    def __init__(self, lookup: Lookup, chains: Sequence[Chain], scratch: Scratch) -> None:
        design, chunk = lookup.design, lookup.whole()
        self.chains, self.rows = chains, len(chunk)
        self.routes: list[Route] = [lookup.routes[chain.inner.name] for chain in chains]
        sizes = [route.count * chain.path for route, chain in zip(self.routes, chains, strict=True)]
        self.ends = np.cumsum([0, *sizes, lookup.replicated]).tolist()
        self.matrices = {}
        pairs = combinations(design.pieces, 2) if design.spec.response.is_coupled else ()
        for parameters in (*((name,) for name in design.pieces), *pairs):
            parts, sources = [], []
            for chain, route, first in zip(chains, self.routes, self.ends, strict=False):
                slots: list[int] = []
                starts, before = [], 0
                for link in chain.links:
                    for side in link.table.block.sides:
                        if side.term.parameter in parameters:
                            span = design.slots[side.effect.basis]
                            slots += range(span.start, span.stop)
                            starts += [before + side.start] * (span.stop - span.start)
                    before += link.width
                sources += slots
                within = chunk.index[slots] + np.array(starts, np.uint32)[:, None]
                parts.append(
                    (within + route.inverse * chain.path + first, within, chunk.value[slots])
                )
            replicated = GlobalColumns(design, parameters)
            within, entries = replicated.of(chunk)
            sources += replicated.slots.tolist()
            parts.append((within + self.ends[-2], within, entries))
            ends = np.cumsum([0, *(len(part[0]) for part in parts)]).tolist()
            columns, within, entries = (
                scratch.keep(np.concatenate(each).astype(kind))
                for each, kind in zip(zip(*parts, strict=True), ("u4", "u4", "f4"), strict=True)
            )
            spans = list(map(slice, ends, ends[1:]))
            self.matrices[" ".join(parameters)] = Matrix(
                columns, within, entries, spans, scratch.zeros((self.rows,)), sources, parameters
            )
        for route in self.routes:
            route.inverse, route.slots = scratch.keep(route.inverse), scratch.keep(route.slots)

    def part(self, flat: Array, number: int) -> Array:
        """One chain's (levels met, path, columns) of a flat vector."""
        shape = self.routes[number].count, self.chains[number].path, flat.shape[1]
        return flat[self.ends[number] : self.ends[number + 1]].reshape(shape)

    def flat(self, paths: Mapping[int, Array], columns: int, dtype: type = np.float64) -> Array:
        """From the owners' paths, by the chain's number. The rest is zero."""
        flat = np.zeros((self.ends[-1], columns), dtype)
        for number, values in paths.items():
            self.routes[number].fetch(values, out=self.part(flat, number))
        return flat

    def send(self, flat: Array, number: int, paths: Array) -> None:
        """Add one chain's part to its owners' (levels, path, columns)."""
        part, size = self.part(flat, number), paths.shape[1] * paths.shape[2]
        self.routes[number].add(part.reshape(len(part), size), paths.reshape(len(paths), size))

    def sums(self, scores: Mapping[str, Array]) -> tuple[Array, list[Array]]:
        """`[Z, X]' [W X, g]` for the whole flat vector, and each chain's `Z'WZ` along its paths."""
        size = self.ends[-1] - self.ends[-2]
        crossed, half = np.zeros((self.ends[-1], size + 1)), np.zeros((size, size))
        fronts = [
            np.zeros((end, c.path)) for c, end in zip(self.chains, self.ends[1:], strict=False)
        ]
        for name, each in self.matrices.items():
            shared, keyed = each.slots[-1], slice(each.slots[-1].start)
            own = each.within[shared], each.entries[shared], each.weight
            kernels.add_cross_product(each.columns[keyed], each.entries[keyed], *own, crossed)
            kernels.add_half_gram(*own, half)
            if name in scores:
                crossed[:, -1:] += self.transposed_product(name, scores[name])
            for slots, front in zip(each.slots, fronts, strict=False):
                columns, within, entries = (
                    each.columns[slots],
                    each.within[slots],
                    each.entries[slots],
                )
                kernels.add_cross_product(columns, entries, within, entries, each.weight, front)
        crossed[self.ends[-2] :, :-1] = half + half.T
        return crossed, fronts

    def transposed_product(self, parameter: str, values: Array) -> Array:
        """The design's transpose times (rows,), as a flat vector."""
        matrix, flat = self.matrices[parameter], np.zeros((self.ends[-1], 1))
        kernels.add_transposed_product(matrix.columns, matrix.entries, values, flat.ravel())
        return flat


class WorkingRows:
    """Every rank has as many segments, so that their exchanges line up."""

    def __init__(
        self, chains: Sequence[Chain], scratch: Scratch, group: Group, dtype: type
    ) -> None:
        """`dtype` is that in which `normal_product` works."""
        self.chains, self.scratch, self.group, self.dtype = chains, scratch, group, dtype
        self.segments: list[Segment] = []

    def segment(self, number: int, lookup: Lookup) -> Segment:
        if number == len(self.segments):
            self.segments.append(Segment(lookup, self.chains, self.scratch))
        return self.segments[number]

    def zero_paths(self, number: int, columns: int) -> Array:
        return np.zeros((self.chains[number].inner.levels, self.chains[number].path, columns))

    def _paths(self, vectors: Mapping[int, Array]) -> dict[int, Array]:
        return {number: self.chains[number].paths(each) for number, each in vectors.items()}

    def normal_product(self, vectors: Mapping[int, Array], into: Sequence[int]) -> list[Array]:
        """`Z_into' W Z x`, where x has `vectors` for some chains and is zero for the others."""
        paths: dict[int, Array] = {
            n: each.astype(self.dtype, copy=False) for n, each in self._paths(vectors).items()
        }
        columns = next(iter(vectors.values())).shape[1]
        sums = [self.zero_paths(number, columns) for number in into]

        def product(given: tuple[Segment, Array]) -> Array:
            (segment, flat), out = given, np.zeros_like(given[1])
            for each in segment.matrices.values():
                numbers = np.arange(len(each.columns), dtype=np.uint32)
                reads, writes = (
                    np.concatenate([numbers[each.slots[n]] for n in chosen])
                    for chosen in (vectors, into)
                )
                kernels.add_normal_product(
                    each.columns, each.entries, each.weight, reads, writes, flat, out
                )
            return out

        flats = ((each, each.flat(paths, columns, self.dtype)) for each in self.segments)
        for segment, out in zip(self.segments, self.group.map(product, flats), strict=True):
            for number, total in zip(into, sums, strict=True):
                segment.send(out, number, total)
        return [self.chains[n].from_paths(total) for n, total in zip(into, sums, strict=True)]

    def flat_vectors(
        self, vectors: Sequence[Array], replicated: Array | None = None
    ) -> Iterator[tuple[Segment, Array]]:
        """Each segment with its flat vector, from the chains' vectors and the replicated one."""
        paths = self._paths(dict(enumerate(vectors)))
        columns = (vectors[0] if replicated is None else replicated).shape[1]
        for segment in self.segments:
            flat = segment.flat(paths, columns)
            flat[segment.ends[-2] :] = 0 if replicated is None else replicated
            yield segment, flat
