"""Top-k items. With all else given, a prediction is linear in the item's weights, so each request
becomes one vector, and executors multiply those by the item table a block at a time."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pyarrow import parquet
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.formula.terms import MEAN, Variable, key_text
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkSource
from fastr_spark.frames.levels import id_columns, join_levels
from fastr_spark.model.arrays import OFFSET, Array
from fastr_spark.model.columns.staging import has_column
from fastr_spark.model.estimates import CODE, WEIGHTS
from fastr_spark.model.layout import Block, ModelSpec
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.scorer import Scorer, numbers
from fastr_spark.storage.cells import unpack
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.locations import Location

_ITEMS_AT_ONCE = 4096
_REQUESTS_AT_ONCE = 512
_SEEN = "seen"


def recommend(
    fitted: Fitted,
    users: DataFrame,
    k: int,
    time: Any,
    exclude: DataFrame | None,
    item: str | None,
    user: str | None,
    prediction: str,
) -> DataFrame:
    if k < 1:
        raise FaStRError(f"k must be 1 or more, not {k}.")
    spec, block = fitted.spec, item_block(fitted.spec, item)
    item = block.key[0].column
    if time is not None:
        users = users.withColumn(missing_time_column(spec, users.columns), F.lit(time))
    scorer = Scorer(fitted, users, tables=[name for name in spec.tables if name != block.name])
    items = files.level_table(users.sparkSession, fitted, block.name).select(*id_columns(1), CODE)
    extras = scorer.offset()
    if exclude is not None:
        extras[_SEEN] = _join_seen(scorer, exclude, _user_block(spec, block, user), block, items)
    folder, mean = fitted.folder / block.name, spec.response.mean
    family, typical = spec.response.family, fitted.typical_values()
    direction = -1.0 if mean.link == "inverse" else 1.0

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Any]:
        rest, slopes = predictor.linear_in(block)
        seen = given[_SEEN].tolist() if _SEEN in given else None
        codes, gains = best_items(folder, direction * slopes, k, seen)
        offset = numbers(given, OFFSET)
        start = mean.predictor(rest) + (0 if offset is None else offset)
        values = mean.value(start[:, None] + mean.unit * direction * gains)
        if family.has_levels:
            values = family.expected({**typical, MEAN: values.ravel()}).reshape(values.shape)
        real = np.isfinite(gains) & np.isfinite(start)[:, None]
        return {
            "codes": [row[kept] for row, kept in zip(codes, real, strict=True)],
            "values": [row[kept] for row, kept in zip(values, real, strict=True)],
        }

    prefix = scorer.prefix
    scored = scorer.apply(compute, {"codes": "array<int>", "values": "array<double>"}, extras)
    ranked = scored.select(
        "*", F.posexplode(scorer.result("codes")).alias(f"{prefix}rank", f"{prefix}{CODE}")
    )
    names = files.joinable(items.toDF(f"{prefix}item", f"{prefix}item_code"), 64 * block.levels)
    rank = F.col(f"{prefix}rank")
    added = {
        item: F.col(f"{prefix}item"),
        "rank": rank + 1,
        prediction: scorer.result("values")[rank],
    }
    return scorer.finish(
        ranked.join(names, F.col(f"{prefix}{CODE}") == F.col(f"{prefix}item_code")), added
    )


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
    block = blocks[item.lower()]
    for effect in spec.effects:
        others = [variable for key in effect.term.keys if key != block.key for variable in key]
        if block.key[0] in [*others, *(each.variable for each in effect.basis.inputs)]:
            raise FaStRError(
                f"recommend cannot rank by {effect.term.name}, whose weights are not those of one "
                f"{item}. Use fz or vf for the interaction, or transform on the pairs you want."
            )
    return block


def missing_time_column(spec: ModelSpec, columns: list[str]) -> str:
    variables = [each.variable for effect in spec.effects for each in effect.basis.inputs]
    variables += [variable for index in spec.indexes for variable in index.key if variable.helper]
    lacking = {each.column for each in variables if not has_column(each.column, columns)}
    if len(lacking) != 1:
        state = f"they lack {sorted(lacking)}" if lacking else "they lack none"
        raise FaStRError(
            f"time fills the one column of the model that the users lack, but {state}."
        )
    return lacking.pop()


def _user_block(spec: ModelSpec, item: Block, name: str | None) -> Block:
    """The key whose past `exclude` describes: as named, or else the only one that it can be."""
    others = [block for block in spec.tables.values() if block is not item]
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


def _join_seen(
    scorer: Scorer, exclude: DataFrame, user: Block, block: Block, items: DataFrame
) -> Any:
    """Give each request the codes of the items that its user has seen."""
    spec = scorer.fitted.spec
    source, parts = (
        SparkSource(exclude, spec.time_zone, spec.derived),
        list(zip(user.key, user.kinds, strict=True)),
    )
    names = id_columns(len(parts))
    pairs = exclude.select(
        *(source.key(*part).alias(name) for part, name in zip(parts, names, strict=True)),
        source.key(block.key[0], block.kinds[0]).alias("item"),
    )
    coded = join_levels(
        pairs, [F.col("item")], files.joinable(items, 64 * block.levels), "item_", "inner"
    )
    seen = coded.groupBy(*names).agg(F.collect_set(f"item_{CODE}").alias(_SEEN))
    ids = [scorer.source.key(*part) for part in parts]
    scorer.joined = join_levels(scorer.joined, ids, seen, scorer.prefix, "left")
    return F.col(scorer.prefix + _SEEN)


def best_items(
    folder: Location, slopes: Array, k: int, seen: list[Any] | None
) -> tuple[Array, Array]:
    """Codes and gains, both (requests, at most k), best first. An excluded item gains -inf."""
    count, slopes = len(slopes), np.nan_to_num(slopes).astype(np.float32)
    lists = [np.zeros(0, int) if each is None else np.asarray(each, int) for each in seen or [None]]
    askers, excluded = (
        np.repeat(np.arange(len(lists)), [len(each) for each in lists]),
        np.concatenate(lists),
    )
    best_codes, best_gains = np.zeros((count, 0), np.int32), np.zeros((count, 0), np.float32)
    for codes, weights in _item_blocks(folder, slopes.shape[1]):
        places = np.minimum(np.searchsorted(codes, excluded), len(codes) - 1)
        here = codes[places] == excluded
        kept_codes, kept_gains = [], []
        for first in range(0, max(count, 1), _REQUESTS_AT_ONCE):
            rows = slice(first, first + _REQUESTS_AT_ONCE)
            gains = slopes[rows] @ weights.T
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


def _item_blocks(folder: Location, width: int) -> Iterator[tuple[Array, Array]]:
    """Codes in rising order, and their (items, width) weights."""
    for name in folder.parquet_files():
        with (folder / name).open() as stream:
            for batch in parquet.ParquetFile(stream).iter_batches(
                _ITEMS_AT_ONCE, columns=[CODE, WEIGHTS]
            ):
                order = np.argsort(batch.column(CODE).to_numpy())
                yield (
                    batch.column(CODE).to_numpy()[order],
                    unpack(batch.column(WEIGHTS).to_pylist(), width)[order],
                )
