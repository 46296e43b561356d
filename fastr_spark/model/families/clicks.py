"""Events: each row is a 1, and every pair without one a weak 0."""

from fastr_spark.model.families.base import Support
from fastr_spark.model.families.continuous import Gaussian

CLICKS = "clicks"


class Clicks(Gaussian):
    """The loss is squared, but the score only ranks. A label is the event's strength."""

    name = CLICKS
    links = ("identity",)  # type: ignore[assignment]
    support = Support("strengths of 0 or more", 0)
    has_likelihood = False
