"""For the gate: whether users still choose the items that suit them.

Two events swap their items. A model that knows the users' tastes mostly prefers the real pairs,
whatever is popular. Once the items are shuffled, it does so half of the time.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastr_spark.ml.drift.agreement import CLEAR_SES, IS_NEW, Agreement
from fastr_spark.ml.drift.night import IN_NEW_ROWS, Night
from fastr_spark.ml.drift.stretches import Stretches
from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import Drift
from fastr_spark.model.predictor import Predictor

_WINS, _USER = "wins", "user"
_LEAST_USERS = 20
"""The swaps among fewer are no sample of tastes, however many events they have."""
_MEASURE = "wins over swapped items"
_CHANCE, _LEAST_WINS, _LEAST_NEW_WINS, _CLEAR_LIFT = 0.5, 0.6, 0.65, 1.2


class TasteAgreement(Agreement):
    def values(
        self, predictor: Predictor, given: Mapping[str, Any], is_new: Array
    ) -> dict[str, Array]:
        """The first row of each swap has 1 if the real pairs win, and 0 if they lose."""
        user, item = (block.name for block in predictor.spec.pair)
        if not {user, item} <= predictor.levels.keys():
            return dict.fromkeys((_WINS, _USER), np.full(predictor.rows, np.nan))
        is_known = ~(predictor.levels[user].unseen | predictor.levels[item].unseen)
        partners = np.arange(predictor.rows)
        for part in (is_new, ~is_new):
            rows = np.random.default_rng(0).permutation(np.flatnonzero(part & is_known))
            swaps = rows[: len(rows) // 2 * 2].reshape(-1, 2)
            partners[swaps] = swaps[:, ::-1]
        # The users move, so that each item keeps the time at which it was popular.
        levels = {**predictor.levels, user: predictor.levels[user].at(partners)}
        spec, estimates, excluded = predictor.spec, predictor.estimates, predictor.excluded
        swapped = Predictor(spec, estimates, predictor.given, levels, predictor.rows, excluded)
        real = predictor.distribution(None).mean
        gains = real - swapped.distribution(None).mean
        gains += gains[partners]
        counts = (partners > np.arange(predictor.rows)) & (np.abs(gains) > 1e-5 * np.abs(real))
        return {_WINS: np.where(counts, gains > 0, np.nan), _USER: predictor.levels[user].codes}

    def measures(
        self, night: Night, sample: pd.DataFrame, stretches: Stretches | None
    ) -> Iterator[Drift]:
        earlier = {each.measure: each.now for each in night.earlier.estimates.drift}
        for is_new, swaps in sample.dropna(subset=_WINS).groupby(IS_NEW):
            wins, has_users = swaps[_WINS], swaps[_USER].nunique() >= _LEAST_USERS
            share, reach = wins.mean(), CLEAR_SES * 0.5 / len(wins) ** 0.5
            if night.repeats_the_past and not is_new:
                is_off = share + reach < _LEAST_WINS
            else:
                is_chance = share - reach < _CHANCE and share + reach < _LEAST_NEW_WINS
                is_off = is_chance and _beat_popularity(night)
            measure = _MEASURE + (IN_NEW_ROWS if is_new else "")
            yield Drift(measure, earlier.get(measure, np.nan), share, is_off and has_users)


def _beat_popularity(night: Night) -> bool:
    """On held-out events. If it did not, its tastes were never worth much on new ones."""
    baselines = night.earlier.estimates.baselines
    task = [(each.held_out, each.metric) for each in baselines][-1:]
    scores = {each.method: each.score for each in baselines if (each.held_out, each.metric) in task}
    popular = [score for method, score in scores.items() if "popular" in method]
    return bool(popular) and max(scores.values()) > _CLEAR_LIFT * max(popular)
