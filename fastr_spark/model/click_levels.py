"""A fitted model of clicks learns from more events of some levels, with all else held still."""

from dataclasses import dataclass

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.click_layout import (
    ClickLayout,
    line_moments,
    pair_weights,
    ridges,
    user_weights,
)
from fastr_spark.model.estimates import Estimates
from fastr_spark.model.layout import ModelSpec

MEAN_STRENGTH = "mean_strength"


@dataclass(frozen=True)
class LevelEvents:
    """Level i has the rows from `ends[i]` to `ends[i + 1]`."""

    ends: Array
    lines: Array
    strength: Array
    """Over that of a typical event."""
    partners: Array
    """(rows,): their codes, or -1. One that is itself new says nothing yet."""
    partner_weights: Array
    partner_rows: Array | None = None
    """(rows,): how many events each partner has. Only items need it."""


class LevelSolver:
    """For the table `name`, of a model that was fitted on `rows` events."""

    def __init__(self, spec: ModelSpec, estimates: Estimates, rows: int, name: str) -> None:
        self.layout = layout = ClickLayout(spec, estimates.settings)
        self.name, self.other, arrays = name, layout.partner(name), estimates.arrays
        self.gramian, self.ridge = arrays[f"{name}/gramian"], arrays[f"{name}/ridge"].item()
        self.penalty = layout.penalty(estimates.settings["stiffness"])
        self.mean_rows = {each: rows / block.levels for each, block in spec.tables.items()}
        # Before format 3, an event counted with its whole strength.
        self.is_damped = f"{name}/mean_count" in arrays
        self.mean_count = arrays.get(f"{name}/mean_count", np.array(self.mean_rows[name])).item()
        self.has_attributes = bool(spec.tables[name].attributes)

    @staticmethod
    def serves(estimates: Estimates) -> bool:
        """Whether the model has kept what solving for a level by its events needs."""
        return MEAN_STRENGTH in estimates.settings

    def solve(self, events: LevelEvents, weights: Array, rows_before: Array) -> Array:
        """(levels, width), from their `weights` so far.

        A level without `rows_before` gets the weights that training would give it. A known one
        is held to its old weights by the unseen pairs and its ridge, which hold nearly all that
        its old events did.
        """
        layout, name, ends = self.layout, self.name, events.ends
        strength, moments = events.strength.astype(np.float32), None
        if self.is_damped:
            level = np.repeat(np.arange(len(weights)), np.diff(ends))
            strength = pair_weights(level, np.maximum(events.partners, 0), strength)
        counts = np.add.reduceat(strength, ends[:-1])
        counts += rows_before * self.mean_count / self.mean_rows[name]
        if name == layout.user:
            moments = line_moments(events.lines, strength, ends)
        elif events.partner_rows is not None:
            strength = strength * user_weights(events.partner_rows, self.mean_rows[self.other])
        strength = strength * (events.partners >= 0)
        design = layout.vectors(self.other, events.partner_weights) * events.lines[:, layout.line]
        is_new, free = rows_before == 0, layout.places[name]
        vectors = layout.vectors(name, weights * (self.has_attributes | ~is_new)[:, None])
        for number, ridge in enumerate(ridges(counts, self.mean_count, self.ridge)):
            rows, x, unseen = slice(ends[number], ends[number + 1]), vectors[number], self.gramian
            if moments is not None:
                unseen = unseen * moments[number][layout.line][:, layout.line]
            weighted = design[rows].T * strength[rows]
            slope = weighted @ (1 - design[rows] @ x) - (unseen @ x if is_new[number] else 0)
            curvature = unseen + ridge * self.penalty + weighted @ design[rows]
            x[free] += np.linalg.solve(curvature[free][:, free], slope[free])
        return layout.weights(name, vectors)
