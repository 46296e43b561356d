"""The best items for many requests. With all else given, a prediction is linear in the item's
weights, so each request is one vector, which meets the item table a block at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from pyarrow import parquet

from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.formula.terms import Variable, key_text
from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import CODE
from fastr_spark.model.layout import Block, ModelSpec
from fastr_spark.storage.cells import unpack
from fastr_spark.storage.locations import Location

ITEMS_AT_ONCE = 4096
_REQUESTS_AT_ONCE = 512
Gains = Callable[[slice], Array]
"""From some of the requests to their gains, (requests, items of a block)."""


def item_block(spec: ModelSpec, item: str | None) -> Block:
    """The table to rank. By default it is that of the first factorized term's second key."""
    if item is None:
        partners = [each.term.keys[1][0].column for each in spec.effects if each.term.factorized]
        if not partners:
            raise FaStRError(
                "This model has no fz or vf term, so name the items' column with itemCol."
            )
        item = partners[0]
    blocks = {
        b.key[0].column.lower(): b
        for b in spec.tables.values()
        if b.key == (Variable(b.key[0].column),)
    }
    if item.lower() not in blocks:
        raise FaStRError(f"{item!r} is not a key of the model. {suggestion(item, blocks)}")
    return blocks[item.lower()]


def user_block(spec: ModelSpec, item: Block, name: str | None) -> Block:
    """The key whose past `exclude` describes: as named, or else the only one that it can be."""
    others = [block for block in spec.tables.values() if item.key[0] not in block.key]
    if name:
        found = [
            block
            for block in others
            if [each.column.lower() for each in block.key] == [name.lower()]
        ]
    else:
        terms = [effect.term for effect in spec.effects if item.key in effect.term.keys]
        found = [
            block for block in others if any(block.key in term.keys for term in terms)
        ] or others
    if len(found) != 1:
        keys = ", ".join(key_text(block.key) for block in others) or "none"
        raise FaStRError(
            f"For exclude, name the users' key with userCol. The other keys are: {keys}."
        )
    return found[0]


def is_linear_in(spec: ModelSpec, block: Block) -> bool:
    """Not if the item is also part of a pair key, or a covariate."""
    for effect in spec.effects:
        others = [variable for key in effect.term.keys if key != block.key for variable in key]
        if block.key[0] in [*others, *(each.variable for each in effect.basis.inputs)]:
            return False
    return not (spec.series and block.key[0] in spec.series.key)


def table_blocks(
    folder: Location, widths: dict[str, int | None], only: Array | None = None
) -> Iterator[tuple[Array, list[Array]]]:
    """Codes in rising order, and the named columns. A width is that of a packed column."""
    for name in folder.parquet_files():
        with (folder / name).open() as stream:
            for batch in parquet.ParquetFile(stream).iter_batches(
                ITEMS_AT_ONCE, columns=[CODE, *widths]
            ):
                codes = batch.column(CODE).to_numpy()
                order = np.argsort(codes)
                order = order if only is None else order[np.isin(codes[order], only)]
                columns = [
                    batch.column(n).to_numpy()
                    if width is None
                    else unpack(batch.column(n).to_pylist(), width)
                    for n, width in widths.items()
                ]
                if len(order):
                    yield codes[order], [each[order] for each in columns]


def products(slopes: Array, weights: Array) -> Gains:
    return lambda rows: slopes[rows] @ weights.T


def best_items(
    blocks: Iterable[tuple[Array, Gains]], count: int, k: int, seen: list[Any] | None
) -> tuple[Array, Array]:
    """Codes and gains, both (requests, at most k), best first. An excluded item gains -inf."""
    lists = [np.zeros(0, int) if each is None else np.asarray(each, int) for each in seen or [None]]
    askers, excluded = (
        np.repeat(np.arange(len(lists)), [len(each) for each in lists]),
        np.concatenate(lists),
    )
    best_codes, best_gains = np.zeros((count, 0), np.int32), np.zeros((count, 0), np.float32)
    for codes, gains_of in blocks:
        places = np.minimum(np.searchsorted(codes, excluded), len(codes) - 1)
        here = codes[places] == excluded
        kept_codes, kept_gains = [], []
        for first in range(0, max(count, 1), _REQUESTS_AT_ONCE):
            rows = slice(first, first + _REQUESTS_AT_ONCE)
            gains = gains_of(rows)
            hidden = here & (askers >= rows.start) & (askers < rows.stop)
            gains[askers[hidden] - first, places[hidden]] = -np.inf
            top = np.argpartition(gains, -min(k, len(codes)), axis=1)[:, -k:]
            kept_codes.append(codes[top])
            kept_gains.append(np.take_along_axis(gains, top, axis=1))
        best_codes = np.hstack([best_codes, np.vstack(kept_codes)])
        best_gains = np.hstack([best_gains, np.vstack(kept_gains)])
        order = np.lexsort((best_codes, -best_gains), axis=1)[:, :k]
        best_codes = np.take_along_axis(best_codes, order, axis=1)
        best_gains = np.take_along_axis(best_gains, order, axis=1)
    return best_codes, best_gains.astype(np.float64)
