"""A saved model in one Python process."""

import os
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastr_spark.errors import FaStRError
from fastr_spark.formula.terms import columns_of
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.staging import has_column, scoring_inputs
from fastr_spark.model.estimates import WEIGHTS
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.series import NEW_SERIES, SERIES
from fastr_spark.scoring.local.pandas_source import PandasSource
from fastr_spark.scoring.local.tables import LocalTable
from fastr_spark.scoring.outputs import OUTPUTS, Outputs, excluded_labels
from fastr_spark.scoring.ranking.top_k import (
    ITEMS_AT_ONCE,
    Gains,
    best_items,
    is_linear_in,
    item_block,
    products,
    user_block,
)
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
            keys[SERIES] = spec.series.key, spec.series.kinds, {WEIGHTS: NEW_SERIES}
        self._tables = {
            n: LocalTable(fitted.folder / n, *each, spec.time_zone) for n, each in keys.items()
        }
        for table in self._tables.values():  # Now, so that the first request is as quick as any.
            table.column(WEIGHTS)
        self._excluded = excluded_labels(fitted, params.get("excludeTerms") or ())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "LocalModel":
        fitted, face = models.load(Location.of(os.fspath(path)))
        return cls(fitted, face.params)

    def predict(self, rows: pd.DataFrame) -> pd.Series:
        """The mean of each row, or NaN where `transform` has a null."""
        found = self._score(rows, Outputs(self._fitted, ["prediction"], 0.95, ()))
        return pd.Series(found["prediction"], rows.index, name="prediction")

    def transform(self, rows: pd.DataFrame, **params: Any) -> pd.DataFrame:
        """The rows with the saved model's output columns. `seCol="se"` and the like add more."""
        known = {*(f"{kind}Col" for kind in OUTPUTS), "confidenceLevel", "quantileProbabilities"}
        if unknown := params.keys() - known:
            raise FaStRError(f"transform takes {', '.join(sorted(known))}; not {unknown.pop()}.")
        params = {"predictionCol": "prediction"} | self._params | params
        wanted = {kind: params[f"{kind}Col"] for kind in OUTPUTS if params.get(f"{kind}Col")}
        probabilities = params.get("quantileProbabilities", (0.05, 0.5, 0.95))
        outputs = Outputs(self._fitted, wanted, params.get("confidenceLevel", 0.95), probabilities)
        found: dict[str, Any] = self._score(rows, outputs)
        parameters = pd.DataFrame({name: found[n] for n, name in outputs.parameters.items()})
        found["parameters"] = parameters.to_dict("records")
        found["quantiles"] = np.transpose([found[name] for name in outputs.quantiles]).tolist()
        return rows.assign(**{name: found[kind] for kind, name in wanted.items()})

    def _score(self, rows: pd.DataFrame, outputs: Outputs) -> dict[str, Array]:
        if not isinstance(rows, pd.DataFrame):
            raise TypeError("LocalModel takes a pandas DataFrame.")
        parts = []
        for first in range(0, max(len(rows), 1), _ROWS_AT_ONCE):
            part = rows if len(rows) <= _ROWS_AT_ONCE else rows.iloc[first : first + _ROWS_AT_ONCE]
            with np.errstate(all="ignore"):
                source, predictor = self._predictor(part, self._tables, outputs.with_errors)
                parts.append(outputs.compute(predictor, outputs.extras(source, source.names)))
        return {name: np.concatenate([each[name] for each in parts]) for name in outputs.fields}

    def _predictor(
        self, rows: pd.DataFrame, tables: Collection[str], with_errors: bool
    ) -> tuple[PandasSource, Predictor]:
        spec, excluded, levels = self._fitted.spec, self._excluded, {}
        source = PandasSource(rows, spec.time_zone, spec.derived)
        for name in tables:
            table = self._tables[name]
            if spec.series and name == SERIES:
                needed = columns_of([each.column for each in table.key], spec.derived)
                is_known = spec.series.term not in excluded and all(
                    has_column(n, source.names) for n in needed
                )
                levels[name] = table.levels(
                    table.find(source) if is_known else np.full(len(rows), -1), False
                )
            elif any(side.term.label not in excluded for side in spec.tables[name].sides):
                levels[name] = table.levels(table.find(source), with_errors)
        columns = scoring_inputs(spec, source, source.names, excluded)
        return source, Predictor(spec, self._fitted.estimates, columns, levels, len(rows), excluded)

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
        spec, block = (
            self._fitted.spec,
            item_block(self._fitted.spec, itemCol or self._params.get("itemCol")),
        )
        table, item, users = (
            self._tables[block.name],
            block.key[0].column,
            users.reset_index(drop=True),
        )
        lines = np.arange(table.count)
        if items is not None:
            lines = np.setdiff1d(
                table.find(PandasSource(pd.DataFrame({item: items}), spec.time_zone, {})), [-1]
            )
        seen = None
        if exclude is not None:
            user = self._tables[
                user_block(spec, block, userCol or self._params.get("userCol")).name
            ]
            asking, past = (
                PandasSource(each, spec.time_zone, spec.derived) for each in (users, exclude)
            )
            lists: dict[tuple[Any, ...], list[int]] = {}
            for ids, line in zip(user.keys_of(past), table.find(past).tolist(), strict=True):
                lists.setdefault(ids, []).append(line)
            seen = [lists.get(ids) for ids in user.keys_of(asking)]

        def pairs(requests: Array, chosen: Array) -> pd.DataFrame:
            return users.iloc[requests].assign(**{item: table.ids["id0"].to_numpy()[chosen]})

        def scored(chosen: Array) -> Gains:
            def gains(rows: slice) -> Array:
                requests = np.arange(len(users))[rows]
                found = self.predict(
                    pairs(requests.repeat(len(chosen)), np.tile(chosen, len(requests)))
                )
                return np.nan_to_num(found.to_numpy(), nan=-np.inf).reshape(
                    len(requests), len(chosen)
                )

            return gains

        def blocks() -> Iterator[tuple[Array, Gains]]:
            slopes = None
            if is_linear_in(spec, block) and not self._excluded:
                slopes = self._predictor(users, set(self._tables) - {block.name}, False)[
                    1
                ].linear_in(block)[1]
                slopes = np.nan_to_num(
                    slopes * (-1 if spec.response.link == "inverse" else 1)
                ).astype(np.float32)
            for first in range(0, len(lines), ITEMS_AT_ONCE):
                chosen = lines[first : first + ITEMS_AT_ONCE]
                yield (
                    chosen,
                    scored(chosen)
                    if slopes is None
                    else products(slopes, table.column(WEIGHTS)[chosen]),
                )

        best, gains = best_items(blocks(), len(users), k, seen)
        requests, ranks = np.nonzero(np.isfinite(gains))
        found = pairs(requests, best[requests, ranks]).assign(rank=ranks + 1).reset_index(drop=True)
        return found.assign(prediction=self.predict(found)).dropna(subset="prediction")


def _load_pyfunc(path: str) -> LocalModel:
    """MLflow calls this."""
    return LocalModel.load(path)
