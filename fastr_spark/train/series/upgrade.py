"""From the pool that an earlier release stored to today's."""

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.train.series.covariates.prior import Prior
from fastr_spark.train.series.design import Design

_GAINS, _FIRST_KINDS, _STEPS, _WALKS = 11, 6, 4, 4
_NEVER_CHOSEN = 1e3


def from_first_version(arrays: dict[str, Array], design: Design) -> dict[str, Array]:
    """What the second version has added gets the values with which it does nothing."""
    found = {name: each for name, each in arrays.items() if not name.startswith("covariates/")}
    for name in (f"level{step}" for step in design.anchors if f"level{step}" in arrays):
        places = _FIRST_KINDS * np.arange(1, _GAINS + 1)
        found[name] = np.insert(arrays[name], places, _NEVER_CHOSEN)
    for number, cycle in enumerate(design.cycles):
        found[f"start{number}"] = np.zeros(cycle.knots)
    for number, form in enumerate(design.forms):
        found[f"closed{number}"] = np.zeros(len(form.states))
        found[f"told{number}"] = np.ones(form.size)
    if (slopes := arrays.get("covariates/1/2")) is not None:
        prior = Prior.first(slopes.shape[1], design.groups)
        prior.means[0], prior.variances[0] = slopes
        for step in range(_STEPS):
            found[f"covariates{step}/prior"] = prior.packed()
            found[f"covariates{step}/walks"] = np.zeros(_WALKS)
    return found
