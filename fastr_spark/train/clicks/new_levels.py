"""New levels of a model of clicks, by the kernel that training solves a level with."""

import numpy as np

from fastr_spark import kernels
from fastr_spark.model.arrays import Array
from fastr_spark.model.click_layout import ClickLayout, line_moments, ridges, user_weights
from fastr_spark.model.estimates import COVARIANCES, FACTOR_VARIANCES, WEIGHTS
from fastr_spark.model.layout import Block
from fastr_spark.model.predictor import Predictor

_STEPS = 40


def solve_click_levels(
    predictor: Predictor,
    block: Block,
    ends: Array,
    strength: Array,
    partner_counts: Array,
    events: int,
) -> dict[str, Array]:
    """The cells of their table rows. Level i has the rows from `ends[i]` to `ends[i + 1]`."""
    layout, estimates, name = ClickLayout(predictor.spec), predictor.estimates, block.name
    other, lines = layout.partner(name), layout.lines(predictor.columns, predictor.rows)
    strength = (strength / estimates.settings["mean_strength"]).astype(np.float32)
    counts, moments = np.add.reduceat(strength, ends[:-1]), np.zeros((0, 0, 0), np.float32)
    if name == layout.user:
        moments = line_moments(lines, strength, ends)
    else:
        strength *= user_weights(partner_counts, events / predictor.spec.tables[other].levels)
    # An item that is itself new says nothing yet, and nor does such a user.
    strength *= ~predictor.levels[other].unseen
    vectors = layout.vectors(name, predictor.weights[name][ends[:-1]])
    kernels.solve_click_levels(
        ends,
        np.arange(predictor.rows, dtype=np.uint32),
        lines,
        strength,
        layout.vectors(other, predictor.weights[other]),
        layout.line,
        estimates.arrays[f"{name}/gramian"].astype(np.float32),
        moments,
        layout.penalty(estimates.settings["stiffness"]),
        ridges(counts, events / block.levels, estimates.arrays[f"{name}/ridge"].item()),
        vectors.copy() if block.attributes else np.zeros_like(vectors),
        layout.free(name),
        _STEPS,
        vectors,
    )
    empty = np.zeros((len(vectors), 0))
    return {WEIGHTS: vectors[:, layout.places[name]], FACTOR_VARIANCES: empty, COVARIANCES: empty}
