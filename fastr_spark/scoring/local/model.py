"""A saved model in one Python process."""

import os
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastr_spark.errors import FaStRError, StorageError
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.plain import Plain
from fastr_spark.model.columns.source import Source
from fastr_spark.model.columns.staging import scoring_inputs
from fastr_spark.model.estimates import WEIGHTS
from fastr_spark.model.layout import Block
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.series import SERIES, new_series
from fastr_spark.scoring.local.pandas_rows import source_of, to_pandas
from fastr_spark.scoring.local.tables import LocalTable
from fastr_spark.scoring.outputs import OUTPUTS, Outputs, excluded_labels, keyed_tables
from fastr_spark.scoring.ranking.keys import is_linear_in, item_block, user_block
from fastr_spark.scoring.ranking.top_k import ITEMS_AT_ONCE, Gains, TopItems, best_items
from fastr_spark.storage import models
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.locations import Location

_ROWS_AT_ONCE = 1 << 15


class LocalModel:
    """Scores pandas rows as `FaStRModel.transform` does, without Spark or torch.

    >>> LocalModel.load("model").predict(rows)
    """

    def __init__(self, fitted: Fitted, params: dict[str, Any]) -> None:
        self._fitted, self._params, spec = fitted, params, fitted.spec
        keys = {n: (b.key, b.kinds, fitted.estimates.unseen_row(n)) for n, b in spec.tables.items()}
        if spec.series:
            keys[SERIES] = (
                spec.series.key,
                spec.series.kinds,
                {WEIGHTS: new_series(fitted.estimates.arrays)},
            )
        self._tables = {
            name: LocalTable(fitted.folder / name, *each) for name, each in keys.items()
        }
        self._excluded = excluded_labels(fitted, params.get("excludeTerms") or ())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "LocalModel":
        fitted, face = models.load(Location.of(os.fspath(path)))
        try:
            return cls(fitted, face.params)
        except OSError as error:
            raise StorageError(f"Cannot read the tables of the model at {path}: {error}") from error

    def predict(self, rows: pd.DataFrame) -> pd.Series:
        """The mean of each row, or NaN where `transform` has a null."""
        found = self._score(rows, Outputs(self._fitted, ["prediction"], 0.95, ()))
        return pd.Series(found["prediction"], rows.index, name="prediction")

    def transform(self, rows: pd.DataFrame, **params: Any) -> pd.DataFrame:
        """The rows with the saved model's output columns. `seCol="se"` and the like add more."""
        known = {f"{kind}Col" for kind in OUTPUTS}
        known |= {"confidenceLevel", "quantileProbabilities", "coldStartStrategy"}
        if unknown := params.keys() - known:
            raise FaStRError(f"transform takes {', '.join(sorted(known))}; not {unknown.pop()}.")
        params = {"predictionCol": "prediction"} | self._params | params
        wanted = {kind: params[f"{kind}Col"] for kind in OUTPUTS if params.get(f"{kind}Col")}
        probabilities = params.get("quantileProbabilities", (0.05, 0.5, 0.95))
        strategy, confidence = (
            params.get("coldStartStrategy", "nan"),
            params.get("confidenceLevel", 0.95),
        )
        if strategy not in ("nan", "drop"):
            raise FaStRError(f"coldStartStrategy must be 'nan' or 'drop', not {strategy!r}.")
        outputs = Outputs(self._fitted, {"prediction": "", **wanted}, confidence, probabilities)
        found: dict[str, Any] = self._score(rows, outputs)
        parameters = pd.DataFrame({name: found[n] for n, name in outputs.parameters.items()})
        found["parameters"] = parameters.to_dict("records")
        found["quantiles"] = np.transpose([found[name] for name in outputs.quantiles]).tolist()
        scored = rows.assign(**{name: found[kind] for kind, name in wanted.items()})
        return scored[~np.isnan(found["prediction"])] if strategy == "drop" else scored

    def _score(self, rows: pd.DataFrame, outputs: Outputs) -> dict[str, Array]:
        if not isinstance(rows, pd.DataFrame):
            raise TypeError("LocalModel takes a pandas DataFrame.")
        parts = []
        for first in range(0, max(len(rows), 1), _ROWS_AT_ONCE):
            part = rows if len(rows) <= _ROWS_AT_ONCE else rows.iloc[first : first + _ROWS_AT_ONCE]
            with np.errstate(all="ignore"):
                source = self._source(part)
                extras = {
                    name: read(source) for name, read in outputs.extras(source.columns).items()
                }
                predictor = self._predictor(source, self._tables, outputs.with_errors)
                parts.append(outputs.compute(predictor, extras))
        return {name: np.concatenate([each[name] for each in parts]) for name in outputs.fields}

    def _source(self, rows: pd.DataFrame) -> Source:
        return source_of(rows, self._fitted.spec.time_zone, self._fitted.spec.derived)

    def _predictor(self, source: Source, tables: Collection[str], with_errors: bool) -> Predictor:
        spec, excluded, levels = self._fitted.spec, self._excluded, {}
        keyed = keyed_tables(spec, source.columns, excluded)
        for name in tables:
            table = self._tables[name]
            if name in keyed:
                levels[name] = table.levels(table.find(source), with_errors)
            elif name == SERIES:
                levels[name] = table.levels(np.full(source.count, -1), with_errors)
        columns = scoring_inputs(spec, source, excluded)
        return Predictor(spec, self._fitted.estimates, columns, levels, source.count, excluded)

    def recommend(
        self,
        users: pd.DataFrame,
        k: int = 10,
        exclude: pd.DataFrame | None = None,
        items: Sequence[Any] | None = None,
        itemCol: str | None = None,
        userCol: str | None = None,
    ) -> pd.DataFrame:
        """The `k` best items for each row of `users`, which has the model's other columns.

        `exclude` has pairs of user and item. `items` are the candidates.
        """
        if k < 1:
            raise FaStRError(f"k must be 1 or more, not {k}.")
        spec, users = self._fitted.spec, users.reset_index(drop=True)
        block = item_block(spec, itemCol or self._params.get("itemCol"))
        table, source, seen = self._tables[block.name], self._source(users), None
        lines = np.arange(table.count)
        if items is not None:
            given = pd.DataFrame({block.key[0].column: items})
            lines = np.setdiff1d(table.find(self._source(given)), [-1])
        if exclude is not None:
            user = user_block(spec, block, userCol or self._params.get("userCol"))
            seen = _seen(user, source, past := self._source(exclude), table.find(past))
        parts = [lines[part : part + ITEMS_AT_ONCE] for part in range(0, len(lines), ITEMS_AT_ONCE)]
        with np.errstate(all="ignore"):
            if is_linear_in(spec, block) and not self._excluded:
                predictor = self._predictor(source, self._tables.keys() - {block.name}, False)
                offset = self._fitted.roles.offset
                best, values = TopItems(block, k).of(
                    predictor,
                    source.amount(offset, "offset") if offset else None,
                    ((each, {WEIGHTS: table.numbers[WEIGHTS][each]}) for each in parts),
                    seen,
                )
            else:
                scored = ((each, self._predictions(users, block, each)) for each in parts)
                best, values = best_items(scored, len(users), k, seen)
        requests, ranks = np.nonzero(np.isfinite(values))
        found = self._pairs(users.iloc[requests], block, best[requests, ranks])
        return found.assign(rank=ranks + 1, prediction=values[requests, ranks])

    def _pairs(self, users: pd.DataFrame, block: Block, lines: Array) -> pd.DataFrame:
        """Each row of `users`, with the item at one line of its table."""
        items = to_pandas(Plain(block.kinds[0], self._tables[block.name].ids[0].values.take(lines)))
        return users.reset_index(drop=True).assign(**{block.key[0].column: items})

    def _predictions(self, users: pd.DataFrame, block: Block, lines: Array) -> Gains:
        """Every pair goes through `predict`, which suits any model."""

        def gains(rows: slice) -> Array:
            requests = np.arange(len(users))[rows]
            repeated = users.iloc[requests.repeat(len(lines))]
            found = self.predict(self._pairs(repeated, block, np.tile(lines, len(requests))))
            return found.fillna(-np.inf).to_numpy(copy=True).reshape(len(requests), len(lines))

        return gains


def _seen(user: Block, requests: Source, past: Source, lines: Array) -> list[list[int] | None]:
    """For each request, the `lines` of its user's past rows."""

    def users_of(source: Source) -> Iterator[tuple[Any, ...]]:
        return zip(*(each.to_pylist() for each in source.ids(user.key, user.kinds)), strict=True)

    lists: dict[tuple[Any, ...], list[int]] = {}
    for ids, line in zip(users_of(past), lines.tolist(), strict=True):
        if None not in ids:
            lists.setdefault(ids, []).append(line)
    return [lists.get(ids) for ids in users_of(requests)]
