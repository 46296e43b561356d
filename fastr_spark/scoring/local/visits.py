"""Users as they are after clicks that the model has not seen. The model itself does not change."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fastr_spark.errors import DataError, FaStRError
from fastr_spark.model.arrays import Array
from fastr_spark.model.batch import Levels
from fastr_spark.model.click_levels import MEAN_STRENGTH, LevelEvents, LevelSolver
from fastr_spark.model.columns.source import Source, has_column, resolve
from fastr_spark.model.estimates import WEIGHTS
from fastr_spark.model.parts import recollection_of
from fastr_spark.scoring.local.scorer import LocalScorer


class Visits:
    def __init__(self, scorer: LocalScorer) -> None:
        fitted = scorer.fitted
        if not LevelSolver.serves(fitted.estimates):
            raise FaStRError("history is for family clicks. For this model, use foldIn.")
        self.scorer, self.fitted, (self.user, self.item) = scorer, fitted, fitted.spec.pair
        self.recollection = recollection_of(fitted.spec)
        self.solver = LevelSolver(fitted.spec, fitted.estimates, fitted.info.rows, self.user.name)

    def in_order(self, history: pd.DataFrame) -> pd.DataFrame:
        """By its times if it has them, and else as it is."""
        time, names = self.recollection.clock, list(history.columns)
        if not (time and has_column(time.variable.column, names)):
            return history
        return history.sort_values(resolve(time.variable.column, names), kind="stable")

    def users_after(
        self, requests: Source, clicks: Source, lines: Array, rows: Sequence[Array]
    ) -> dict[str, Levels]:
        """Each request's user, by the name of their table. `rows` has each one's `clicks`, which
        are of the items at `lines`. They count as made just before the request."""
        tables = self.scorer.tables
        users, items = tables[self.user.name], tables[self.item.name]
        is_named = has_column(self.user.key[0].column, requests.columns)
        own = users.find(requests) if is_named else np.full(requests.count, -1)
        before = {self.user.name: users.levels(own, False)}
        predictor = self.scorer.predictor(requests, before, False, before)
        strength = self._strength(clicks)
        rows = [each[(lines[each] >= 0) & (strength[each] > 0)] for each in rows]
        sizes = np.array([len(each) for each in rows], int)
        if not len(active := np.flatnonzero(sizes)):
            return before
        chosen, weights = np.concatenate(rows), predictor.weights[self.user.name].copy()
        events = LevelEvents(
            np.append(0, sizes[active].cumsum()),
            self.solver.layout.lines(predictor.columns, requests.count).repeat(sizes, axis=0),
            strength[chosen],
            items.codes[lines[chosen]],
            items.numbers[WEIGHTS][lines[chosen]],
        )
        weights[active] = self.solver.solve(events, weights[active], users.rows[own[active]])
        after = replace(before[self.user.name], weights=weights, unseen=(own < 0) & (sizes == 0))
        return {self.user.name: self.recollection.after(predictor, after, active, events)}

    def _strength(self, clicks: Source) -> Array:
        """Without the label's column, each is a typical event."""
        label = self.fitted.roles.label
        if not has_column(label, clicks.columns):
            return np.ones(clicks.count)
        given = clicks.amount(label, "label")
        if not np.all((given >= 0) & np.isfinite(given)):
            raise DataError(f"The strengths in {label!r} must be finite, and 0 or more.")
        return given / self.fitted.estimates.settings[MEAN_STRENGTH]
