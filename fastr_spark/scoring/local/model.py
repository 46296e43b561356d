"""A saved model in one Python process."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastr_spark.errors import FaStRError, StorageError
from fastr_spark.model.columns.source import has_column
from fastr_spark.scoring.local.ranking import LocalRanker, as_table
from fastr_spark.scoring.local.scorer import LocalScorer
from fastr_spark.scoring.outputs import OUTPUTS, Outputs, excluded_labels
from fastr_spark.scoring.ranking.keys import item_block
from fastr_spark.scoring.ranking.top_k import Ranking
from fastr_spark.storage import models
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.locations import Location


class LocalModel:
    """Scores pandas rows as `FaStRModel.transform` does, without Spark or torch.

    >>> LocalModel.load("model").predict(rows)
    """

    def __init__(self, fitted: Fitted, params: dict[str, Any]) -> None:
        self._fitted, self._params = fitted, params
        self._scorer = LocalScorer(
            fitted, excluded_labels(fitted, params.get("excludeTerms") or ())
        )
        self._rankers: dict[str, LocalRanker] = {}

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "LocalModel":
        """Read a saved model whole, so that its folder may then be replaced."""
        fitted, face = models.load(Location.of(os.fspath(path)))
        try:
            return cls(fitted, face.params)
        except OSError as error:
            raise StorageError(f"Cannot read the tables of the model at {path}: {error}") from error

    def predict(self, rows: pd.DataFrame) -> pd.Series:
        """Predict the mean of each row. It is NaN where `FaStRModel.transform` has a null."""
        found = self._scorer.score(rows, Outputs(self._fitted, ["prediction"], 0.95, ()))
        return pd.Series(found["prediction"], rows.index, name="prediction")

    def transform(self, rows: pd.DataFrame, **params: Any) -> pd.DataFrame:
        """Add the saved model's output columns to a copy of the rows.

        Output Params such as `seCol="se"` or `quantilesCol="range"` add more.
        """
        known = {f"{kind}Col" for kind in OUTPUTS}
        known |= {"confidenceLevel", "quantileProbabilities", "coldStartStrategy", "fitIdCol"}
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
        found: dict[str, Any] = self._scorer.score(rows, outputs)
        parameters = pd.DataFrame({name: found[n] for n, name in outputs.parameters.items()})
        found["parameters"] = parameters.to_dict("records")
        found["quantiles"] = np.transpose([found[name] for name in outputs.quantiles]).tolist()
        if params.get("fitIdCol"):
            wanted["fitId"], found["fitId"] = params["fitIdCol"], self._fitted.info.fit_id
        scored = rows.assign(**{name: found[kind] for kind, name in wanted.items()})
        return scored[~np.isnan(found["prediction"])] if strategy == "drop" else scored

    def recommend(
        self,
        users: pd.DataFrame | None = None,
        k: int = 10,
        exclude: pd.DataFrame | None = None,
        items: pd.DataFrame | Sequence[Any] | None = None,
        itemCol: str | None = None,
        userCol: str | None = None,
        time: Any = None,
        by: str = "prediction",
        history: pd.DataFrame | Sequence[Any] | None = None,
        repeats: bool = False,
    ) -> pd.DataFrame:
        """List the `k` best items for each row of `users`, as `FaStRModel.recommend` does.

        `items` may also be a list of ids. `history` has clicks that the model has not seen: a
        list of items with the latest last, or a table of events. They are left out of the lists,
        unless `repeats` is true. Without `users`, they are those of one visitor.

        >>> model.recommend(history=["tent", "stove"])
        """
        params, ranker = self._params, self._ranker(itemCol or self._params.get("itemCol"))
        if users is None and history is None:
            raise FaStRError("recommend needs users, or the history of a visitor.")
        clicks = None if history is None else as_table(history, ranker.item)
        if users is None:
            assert clicks is not None
            user = ranker.visits.user.key[0].column
            named = [name for name in clicks.columns if has_column(user, [str(name)])]
            users = clicks[named].drop_duplicates() if named else pd.DataFrame(index=range(1))
        if not isinstance(users, pd.DataFrame):
            raise TypeError("LocalModel takes a pandas DataFrame.")
        ranking = Ranking(
            k,
            ranker.item,
            userCol or params.get("userCol"),
            by=by,
            confidence=params.get("confidenceLevel", 0.95),
            excluded=tuple(params.get("excludeTerms") or ()),
            time=params.get("timeCol"),
        )
        candidates = None if items is None else as_table(items, ranker.item)
        with np.errstate(all="ignore"):
            return ranker.recommend(users, ranking, time, exclude, candidates, clicks, repeats)

    def similar(self, key: str, levels: pd.DataFrame | Iterable[Any], k: int = 10) -> pd.DataFrame:
        """For each of these `levels` of the column `key`, list the `k` most similar others."""
        ranker = self._ranker(key)
        return ranker.similar(as_table(levels, ranker.item), k)

    def _ranker(self, item: str | None) -> LocalRanker:
        block = item_block(self._fitted.spec, item)
        if block.name not in self._rankers:
            self._rankers[block.name] = LocalRanker(self._scorer, block)
        return self._rankers[block.name]
