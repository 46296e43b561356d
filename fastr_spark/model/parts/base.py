"""What a prediction can have beside the terms of its formula."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.batch import Batch, Levels
from fastr_spark.model.click_levels import LevelEvents
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.estimates import Estimates
from fastr_spark.model.families.base import TRIALS, Values
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.layout import Block, Effect, ModelSpec

Gains = Callable[[slice], Array]
"""From some of the requests for lists to their gains, (requests, items of a block)."""


class Recollection:
    """What a model carries over from its training rows into a prediction's mean.

    This base carries nothing. `ar1` carries a series's last residual, and clicks carry events.
    """

    terms: Sequence[str] = ()
    """The names of what it adds."""
    listed_terms: Sequence[str] = ()
    """Those that have rows in the effects tables."""
    inputs: Sequence[Input] = ()
    """Those without which a row has no prediction."""
    cells: Sequence[str] = ()
    """The further columns of the level tables that it reads."""
    clock: Input | None = None
    """The time by which its events fade."""
    correlates_errors = False

    def term_named(self, text: str) -> str | None:
        """Its term, if the text is a call of that term's function."""
        function, bracket, _ = text.partition("(")
        calls = (name for name in self.terms if name.startswith(f"{function.strip()}("))
        return next(calls, None) if bracket else None

    def tables(self, excluded: frozenset[str]) -> list[str]:
        """The keys' tables in which it looks rows up."""
        return []

    def cell_bytes(self, block: Block, rows: int) -> int:
        """The size of its `cells` in one table of a model that was fitted to so many rows."""
        return 0

    def values(self, batch: Batch) -> dict[str, Array]:
        """By term, (rows,): what it adds to the mean's standardised predictor."""
        return {}

    def weight_of(self, batch: Batch, effect: Effect) -> Array | float:
        """What multiplies one of the formula's terms."""
        return 1.0

    def after(self, requests: Batch, users: Levels, active: Array, events: LevelEvents) -> Levels:
        """The requests' users, once those at the rows `active` have just had these events."""
        return users

    def weights(self, estimates: Estimates) -> list[tuple[Any, ...]]:
        """For the summary: a term, its part, and that part's weight in each situation."""
        return []

    def ranks(self, block: Block) -> bool:
        """Whether a list of this key's levels can be made without scoring every pair."""
        return True

    def values_of_requests(self, batch: Batch) -> Array | float:
        """The sum of those `values` that do not depend on the level to be ranked."""
        return sum(self.values(batch).values())

    def decoded(
        self, estimates: Estimates, block: Block, codes: Array, cells: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Its `cells` of some levels that are to be ranked, as `gains` takes them."""
        return {}

    def gains(self, requests: Batch, cells: Mapping[str, Any]) -> Gains:
        """What it adds to each pair of a request and one of those levels."""
        return lambda rows: np.zeros((), np.float32)


class Noise:
    """How far a label lies from its prediction. In this base, that is the family's affair."""

    needs_errors = False
    """Whether a label's variance takes in the standard error of its mean."""
    reaches_ahead = False
    """Whether it was made for times past the training rows."""
    correlates_errors = False

    def __init__(self, spec: ModelSpec) -> None:
        self.spec = spec
        self.family = spec.response.family

    def bounded(self, batch: Batch, mean: Array) -> Array:
        """A level's curve is a guess past its own rows, and the sum of such guesses can be a value
        that the label never had. So past the training range, the label's own range is a limit."""
        if self.spec.label_range is None:
            return mean
        for time in self.spec.held_times:
            is_outside = np.abs(batch.columns[time.name] - 0.5) > 0.5 + 1e-6
            mean = np.where(is_outside, np.clip(mean, *self.spec.label_range), mean)
        return mean

    def parameters(self, batch: Batch, mean: Array) -> dict[str, Array]:
        """Those of the distribution that it sets for each row."""
        return {}

    def error_of_mean(self, batch: Batch, mean: Array) -> Array | None:
        """On the scale of the standardised predictor, for a model without a covariance."""
        return None

    def variance(self, batch: Batch, at: Distribution, doubt: Array, extras: Columns) -> Array:
        """Of each label. `doubt` is the variance of its mean, if `needs_errors`."""
        return self.family.variance(at.values)

    def quantiles(
        self, probabilities: Sequence[float], values: Values, variance: Callable[[], Array]
    ) -> list[Array]:
        """`values` are the distribution's parameters, with the trials if the rows have any."""
        # Adding zeros carries a null parameter over into the quantile.
        nulls = 0 * sum(values.values())
        return [self.family.quantile(each, values) + nulls for each in probabilities]


def with_trials(values: Values, extras: Columns) -> Values:
    return {**values, TRIALS: extras[TRIALS]} if TRIALS in extras else values
