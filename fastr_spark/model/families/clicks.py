"""Events: each row is a 1, and every pair without one a weak 0."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.families.base import SCALE, Support, Values
from fastr_spark.model.families.continuous import Gaussian

CLICKS = "clicks"


class Clicks(Gaussian):
    """The loss is squared, but the score only ranks. A label is the event's strength."""

    name = CLICKS
    links = ("identity",)  # type: ignore[assignment]
    support = Support("strengths of 0 or more", 0)
    has_likelihood = False
    scales_to_label = False
    fixed: ClassVar[Mapping[str, float]] = {SCALE: 1.0}
    uncounted = "weight 0 or strength 0, and so is no event"

    def keeps(self, label: Any) -> Any:
        return label != 0

    def quantile(self, probability: float | Array, at: Values) -> Array:
        """A score has no distribution."""
        return np.nan * at[MEAN]
