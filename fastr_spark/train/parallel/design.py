"""From a minibatch to the arrays that the kernels take."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fastr_spark import kernels, switches
from fastr_spark.model.arrays import HELD_OUT, LABEL, WEIGHT, Array, Columns
from fastr_spark.model.bases import Basis
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.layout import GLOBAL, Side
from fastr_spark.train.feed.batches import CHUNK_ROWS, Batch, Feed, length, select, slices
from fastr_spark.train.parallel.routes import Route
from fastr_spark.train.parallel.weights import Weights
from fastr_spark.train.parallel.whitening import Whitening


def row_weights(columns: Columns, with_held_out: bool = True) -> Array:
    if HELD_OUT in columns and not with_held_out:
        kept = (~columns[HELD_OUT]).astype(np.float64)
        return kept * columns[WEIGHT] if WEIGHT in columns else kept
    return columns[WEIGHT].astype(np.float64) if WEIGHT in columns else np.ones(length(columns))


@dataclass
class Chunk:
    """Some rows of a minibatch. The module `kernels` describes the arrays."""

    columns: Batch
    index: Array
    value: Array
    base: Array
    weights: Array

    def __len__(self) -> int:
        return self.base.shape[1]

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.index, self.value, self.base, self.weights

    @property
    def label(self) -> Array:
        return self.columns[LABEL].astype(np.float64)

    def predict(self, pieces: Array) -> Array:
        eta = np.zeros(len(self))
        kernels.predict(pieces, *self.arrays, eta)
        return eta


class Design:
    """The model's terms as tables of numbers."""

    def __init__(self, state: Weights) -> None:
        self.state, self.spec = state, state.spec
        self.blocks = [GLOBAL, *self.spec.tables]
        self.slots: dict[Basis, slice] = {}
        self.slot_count = 0
        for basis in dict.fromkeys(effect.basis for effect in self.spec.effects):
            count = 2 * basis.slots if self.spec.serial else basis.slots
            self.slots[basis] = slice(self.slot_count, self.slot_count + count)
            self.slot_count += count
        self.autocorrelation, self.rows_apart = np.zeros(1), False
        """For `Whitening`."""
        self.pieces = {name: self.table(self.sides_of(name)) for name in self.spec.modelled}

    def sides_of(self, parameter: str) -> list[list[Side]]:
        """Each term's sides. Factorized terms come last, as they do in a table's row."""
        terms = [each for each in self.spec.sides.values() if each[0].term.parameter == parameter]
        return sorted(terms, key=len)

    def table(self, terms: Sequence[Sequence[Side]], slots: slice | None = None) -> Array:
        """The kernels' `pieces`, from each term's sides."""
        lines: list[tuple[int, ...]] = []
        for sides in terms:
            effect, places = sides[0].effect, []
            for side in sides:
                factors = self.spec.tables[side.block].factor_width if side.term.factorized else 0
                places.append((self.blocks.index(side.block), side.start, side.start + factors))
            span = slots or self.slots[effect.basis]
            lines += kernels.cut_term(
                span, effect.basis.adjacent, effect.term.dim, effect.width, places
            )
        return np.array(lines, kernels.PIECE)

    def distribution(self, chunk: Chunk, etas: dict[str, Array] | None = None) -> Distribution:
        etas = etas or {name: chunk.predict(each) for name, each in self.pieces.items()}
        return self.state.distribution(chunk.columns, etas)


class Lookup:
    """A minibatch with the table rows that it needs. Every rank must make one in step."""

    def __init__(self, design: Design, batch: Batch, without: str | None = None) -> None:
        """The rows of the key `without` are not looked up, and must not be read."""
        self.design, self.batch = design, batch
        state = design.state
        self.routes = {
            name: Route(batch[name], state.tables[name].block.levels, state.group)
            for name in state.sharded
            if name != without
        }
        self.spans: dict[str, slice] = {}
        self.replicated = end = len(state.replicated)
        for name, route in self.routes.items():
            self.spans[name] = slice(end, end := end + route.count * self._row_width(name))
        self.weights = np.empty(end, np.float32)

    def fetch(self) -> "Lookup":
        """Fill `weights`: the replicated ones, then each sharded key's rows."""
        state = self.design.state
        self.weights[: self.replicated] = state.replicated
        for name, route in self.routes.items():
            route.fetch(state.tables[name].rows, self.rows_of(name, self.weights))
        return self

    def _row_width(self, name: str) -> int:
        return self.design.state.tables[name].rows.shape[1]

    def rows_of(self, name: str, flat: Array) -> Array:
        """One key's part of an array that is laid out like `weights`."""
        return flat[self.spans[name]].reshape(-1, self._row_width(name))

    def chunks(self, parts: Sequence[slice] | None = None) -> Iterator[Chunk]:
        for rows in parts or slices(length(self.batch), CHUNK_ROWS):
            positions = {name: route.inverse[rows] for name, route in self.routes.items()}
            yield self.chunk(select(self.batch, rows), positions)

    def whole(self) -> Chunk:
        return self.chunk(self.batch, {name: route.inverse for name, route in self.routes.items()})

    def chunk(self, columns: Batch, positions: Columns) -> Chunk:
        """`positions` gives each row's place among the looked-up levels of each sharded key."""
        design, count = self.design, length(columns)
        index = np.empty((design.slot_count, count), np.uint32)
        value = np.empty((design.slot_count, count), np.float32)
        serial = Whitening(columns, design.autocorrelation.item()) if design.spec.serial else None
        for basis, slots in design.slots.items():
            index[slots], value[slots] = (
                serial.evaluate(basis, design.rows_apart)
                if serial
                else basis.evaluate(columns, count)
            )
        if serial and not design.rows_apart:
            columns = columns | {LABEL: serial.label()}
        base = np.zeros((len(design.blocks), count), np.uint32)
        for line, name in zip(base[1:], design.blocks[1:], strict=True):
            if name in self.routes:
                places, span = positions[name], self.spans[name]
            elif name in design.state.spans:
                places, span = columns[name], design.state.spans[name]
            else:
                continue
            np.multiply(places.view(np.uint32), np.uint32(self._row_width(name)), out=line)
            line += np.uint32(span.start)
        return Chunk(columns, index, value, base, self.weights)


def pass_chunks(design: Design, feed: Feed, without: str | None = None) -> Iterator[Chunk]:
    """A pass during which no weight changes. `Lookup` explains `without`.

    Small tables are looked up once. That takes no more memory than a batch's rows of large ones,
    and the ranks need not wait for each other at every batch.
    """
    state = design.state
    levels = {name: state.tables[name].block.levels for name in state.sharded if name != without}
    numbers = sum(count * state.tables[name].rows.shape[1] for name, count in levels.items())
    rows_a_worker = feed.total_rows / state.group.size
    if numbers > switches.LOOKUP_NUMBERS or max(levels.values(), default=0) > rows_a_worker:
        for step, batch in enumerate(feed.batches()):
            yield from Lookup(design, batch, without).fetch().chunks(feed.chunks_of(step))
        return
    codes = {name: np.arange(n, dtype=np.int32) for name, n in levels.items()}
    whole = Lookup(design, codes, without).fetch()
    for name, route in whole.routes.items():  # A level's place is then its code.
        table = whole.rows_of(name, whole.weights)
        table[:] = table.take(route.inverse, axis=0)
    for step, batch in enumerate(feed.batches()):
        for rows in feed.chunks_of(step):
            columns = select(batch, rows)
            yield whole.chunk(columns, columns)
