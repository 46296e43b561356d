"""`LocalModel`'s lists and nearest levels."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fastr_spark.model.arrays import Array
from fastr_spark.model.batch import Levels
from fastr_spark.model.columns.source import Source, has_column, resolve
from fastr_spark.model.estimates import COUNT, WEIGHTS
from fastr_spark.model.layout import Block
from fastr_spark.model.parts import recollection_of
from fastr_spark.scoring.local.scorer import LocalScorer
from fastr_spark.scoring.local.visits import Visits
from fastr_spark.scoring.outputs import Outputs
from fastr_spark.scoring.ranking.keys import directions, is_linear_in, user_block
from fastr_spark.scoring.ranking.present import time_to_fill
from fastr_spark.scoring.ranking.top_k import (
    BY_COUNTS,
    Ranking,
    TopItems,
    best_items,
    products,
)

_ITEMS_AT_ONCE, _PAIRS_AT_ONCE = 1 << 14, 1 << 20
_REQUEST = "fastr_request"


class LocalRanker:
    """Ranks the levels of `block`."""

    def __init__(self, scorer: LocalScorer, block: Block) -> None:
        self.scorer, self.fitted, self.block = scorer, scorer.fitted, block
        self.table, self.item = scorer.tables[block.name], block.key[0].column

    @cached_property
    def visits(self) -> Visits:
        return Visits(self.scorer)

    def recommend(
        self,
        users: pd.DataFrame,
        ranking: Ranking,
        time: Any,
        exclude: pd.DataFrame | None,
        items: pd.DataFrame | None,
        history: pd.DataFrame | None,
        repeats: bool,
    ) -> pd.DataFrame:
        ranking.check(self.fitted)
        spec, given = self.fitted.spec, [] if items is None else list(map(str, items.columns))
        described = ranking.described(spec, self.item, None if items is None else given)
        names = [*map(str, users.columns), *given, self.item]
        users = users.reset_index(drop=True)
        if filled := time_to_fill(self.fitted, names, time, ranking.time):
            users = users.assign(**filled)
        source, own = self.scorer.source(users), {}
        seen = [np.zeros(0, np.int32)] * len(users)
        if exclude is not None:
            past = self.scorer.source(exclude)
            codes = self.table.codes[self.table.find(past)]
            seen = [codes[rows] for rows in self._rows_of_each(ranking, source, past)]
        if history is not None:
            clicks = self.scorer.source(self.visits.in_order(history))
            lines, rows = self.table.find(clicks), self._rows_of_each(ranking, source, clicks, True)
            own = self.visits.users_after(source, clicks, lines, rows)
            if not repeats:
                codes = self.table.codes[lines]
                seen = [np.append(a, codes[b]) for a, b in zip(seen, rows, strict=True)]
        is_linear = is_linear_in(spec, self.block) and not ranking.excluded
        if ranking.by in BY_COUNTS or (
            is_linear and len(described) <= 1 and ranking.by == "prediction"
        ):
            return self._by_table(users, source, own, ranking, seen, items)
        if items is None:
            items = pd.DataFrame({self.item: self.table.levels_at(np.arange(self.table.count))})
        else:
            items = items[described].drop_duplicates()
        return self._by_scoring(users, own, ranking, seen, items, exclude)

    def _rows_of_each(
        self, ranking: Ranking, requests: Source, past: Source, may_be_shared: bool = False
    ) -> list[Array]:
        """For each request, the rows of `past` that are its user's."""
        user = user_block(self.fitted.spec, self.block, ranking.user)
        if may_be_shared and not has_column(user.key[0].column, past.columns):
            return [np.arange(past.count)] * requests.count

        def users_of(source: Source) -> Iterator[tuple[Any, ...]]:
            ids = source.ids(user.key, user.kinds)
            return zip(*(each.to_pylist() for each in ids), strict=True)

        rows: dict[tuple[Any, ...], list[int]] = {}
        for row, ids in enumerate(users_of(past)):
            if None not in ids:
                rows.setdefault(ids, []).append(row)
        return [np.array(rows.get(ids, ()), np.intp) for ids in users_of(requests)]

    def _block(self, lines: Array | slice) -> tuple[Array, dict[str, Any]]:
        table, fitted = self.table, self.fitted
        cells: dict[str, Any] = {WEIGHTS: table.numbers[WEIGHTS][lines], COUNT: table.rows[lines]}
        stored = {name: each[lines] for name, each in table.byte_cells.items()}
        recollection = recollection_of(fitted.spec)
        cells |= recollection.decoded(fitted.estimates, self.block, table.codes[lines], stored)
        return table.codes[lines], cells

    @cached_property
    def _all_blocks(self) -> list[tuple[Array, dict[str, Any]]]:
        count = self.table.count
        firsts = range(0, count, _ITEMS_AT_ONCE)
        return [self._block(slice(first, min(first + _ITEMS_AT_ONCE, count))) for first in firsts]

    def _by_table(
        self,
        users: pd.DataFrame,
        source: Source,
        own: dict[str, Levels],
        ranking: Ranking,
        seen: Sequence[Array],
        items: pd.DataFrame | None,
    ) -> pd.DataFrame:
        blocks: Iterable[tuple[Array, dict[str, Any]]] = self._all_blocks
        if items is not None:
            lines = np.setdiff1d(self.table.find(self.scorer.source(items)), [-1])
            firsts = range(0, len(lines), _ITEMS_AT_ONCE)
            blocks = (self._block(lines[first : first + _ITEMS_AT_ONCE]) for first in firsts)
        top, offset = TopItems(self.block, ranking.k, ranking.by), self.fitted.roles.offset
        if ranking.by in BY_COUNTS:
            codes, values = top.by_counts(self.fitted.estimates, len(users), blocks, seen)
        else:
            others = self.scorer.tables.keys() - {self.block.name}
            requests = self.scorer.predictor(source, others, False, own)
            offsets = source.amount(offset, "offset") if offset else None
            codes, values = top.of(requests, offsets, blocks, seen)
        askers, ranks = np.nonzero(np.isfinite(values))
        found = {
            self.item: self.table.levels_at(self.table.lines_of(codes[askers, ranks])),
            "rank": ranks + 1,
            ranking.prediction: values[askers, ranks],
        }
        kept = users.drop(columns=users.columns.intersection(list(found)))
        return pd.concat([kept.take(askers).reset_index(drop=True), pd.DataFrame(found)], axis=1)

    def _by_scoring(
        self,
        users: pd.DataFrame,
        own: dict[str, Levels],
        ranking: Ranking,
        seen: Sequence[Array],
        items: pd.DataFrame,
        exclude: pd.DataFrame | None,
    ) -> pd.DataFrame:
        """Every pair is scored, which suits any model, and items that it does not know."""
        names = list(map(str, users.columns))
        items = items.rename(columns=lambda n: resolve(n, names) if has_column(n, names) else n)
        shared = [name for name in items.columns if name in names]
        outputs = Outputs(self.fitted, {"prediction", ranking.by}, ranking.confidence, ())
        numbered, lists = users.assign(**{_REQUEST: np.arange(len(users))}), []
        step = max(len(users) if shared else _PAIRS_AT_ONCE // max(len(items), 1), 1)
        hidden = [request << 32 | each[each >= 0].astype(int) for request, each in enumerate(seen)]
        for first in range(0, max(len(users), 1), step):
            part = numbered[first : first + step]
            pairs = part.merge(items, on=shared) if shared else part.merge(items, how="cross")
            requests, source = pairs[_REQUEST].to_numpy(), self.scorer.source(pairs)
            found = self.scorer.score(pairs, outputs, {n: e.at(requests) for n, e in own.items()})
            codes = self.table.codes[self.table.find(source)]
            barred = np.concatenate([[-2], *hidden[first : first + step]])
            is_out = np.isin(requests << 32 | codes, barred) | ~np.isfinite(found[ranking.by])
            if exclude is not None and (codes < 0).any():
                is_out |= self._among(ranking, source, self.scorer.source(exclude))
            order = np.lexsort((codes, -found[ranking.by], requests))
            order = order[~is_out[order]]
            ranks = np.arange(len(order)) - np.searchsorted(requests[order], requests[order]) + 1
            order, ranks = order[ranks <= ranking.k], ranks[ranks <= ranking.k]
            added = {"rank": ranks, ranking.prediction: found["prediction"][order]}
            lists.append(pairs.take(order).drop(columns=_REQUEST).assign(**added))
        return pd.concat(lists, ignore_index=True)

    def _among(self, ranking: Ranking, pairs: Source, past: Source) -> Array:
        """By their ids, since a new item has no code."""
        blocks = user_block(self.fitted.spec, self.block, ranking.user), self.block

        def ids(source: Source) -> Iterator[tuple[Any, ...]]:
            columns = (each for block in blocks for each in source.ids(block.key, block.kinds))
            return zip(*(each.to_pylist() for each in columns), strict=True)

        known = set(ids(past))
        return np.array([each in known and None not in each for each in ids(pairs)], bool)

    def similar(self, levels: pd.DataFrame, k: int) -> pd.DataFrame:
        table, turned = self.table, directions(self.fitted, self.block, k)
        lines = pd.unique(table.find(self.scorer.source(levels)))
        lines = lines[lines >= 0]
        own = turned(table.numbers[WEIGHTS][lines])
        gains = ((codes, products(own, turned(e[WEIGHTS]))) for codes, e in self._all_blocks)
        codes, cosines = best_items(gains, len(lines), k, table.codes[lines, None].tolist())
        askers, ranks = np.nonzero(np.isfinite(cosines))
        return pd.DataFrame(
            {
                self.item: table.levels_at(lines[askers]),
                "similar": table.levels_at(table.lines_of(codes[askers, ranks])),
                "rank": ranks + 1,
                "similarity": cosines[askers, ranks],
            }
        )


def as_table(values: Any, name: str) -> pd.DataFrame:
    """A table as it is, and one id or several as the column `name`."""
    if isinstance(values, pd.DataFrame):
        return values
    if hasattr(values, "sparkSession"):
        raise TypeError("LocalModel takes a pandas DataFrame.")
    is_one = isinstance(values, str | bytes) or not isinstance(values, Iterable)
    return pd.DataFrame({name: [values] if is_one else list(values)})
