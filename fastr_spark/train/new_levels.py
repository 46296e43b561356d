"""New levels' weights with all others held still, by the kernels that training solves a level with.

The rows come sorted by level: level i has those from `ends[i]` to `ends[i + 1]`.
"""

import numpy as np
from scipy import linalg

from fastr_spark import kernels
from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Multiplied
from fastr_spark.model.click_layout import ClickLayout, line_moments, ridges, user_weights
from fastr_spark.model.estimates import COVARIANCES, FACTOR_VARIANCES, WEIGHTS, Estimates
from fastr_spark.model.layout import Block
from fastr_spark.model.penalties import FLOOR, penalties_of, with_constraints
from fastr_spark.model.predictor import Predictor

_MOST_STEPS, _LONGEST_STEP, _SETTLED, _CLICK_STEPS = 30, 2.0, 1e-4, 40


def _prior(estimates: Estimates, block: Block) -> tuple[Array, Array]:
    """A level's precision, and the constraints of its centred curves."""
    matrices, constraints = [], []
    for side in block.sides:
        effect = side.effect
        smooth = effect.basis.first if isinstance(effect.basis, Multiplied) else effect.basis
        mean = estimates.arrays.get(f"means/{side.term.label}", np.zeros(0))
        if side.term.smooth and not len(mean):  # Format 1 did not keep the rows' own.
            mean = smooth.dense(smooth.grid()).mean(axis=0)
        weighted = zip(estimates.precisions[side.name], penalties_of(effect, mean), strict=False)
        matrices.append(
            sum((w * each.matrix for w, each in weighted), FLOOR * np.eye(effect.width))
        )
        constraints.append(mean[None] if effect.centred else np.zeros((0, effect.width)))
    matrix = linalg.block_diag(*matrices)
    for bar in {side.term.bar for side in block.sides if side.term.correlated}:
        own = np.ix_(*[[side.start for side in block.sides if side.term.bar == bar]] * 2)
        matrix[own] = np.linalg.inv(
            estimates.arrays[f"{block.name}/prior_covariances"][block.pair_positions[own]]
        )
    return matrix, linalg.block_diag(*constraints)


def solve_levels(
    predictor: Predictor,
    block: Block,
    ends: Array,
    label: Array,
    weight: Array,
    offset: Array | None,
) -> dict[str, Array]:
    """The cells of their table rows."""
    (matrix, constraints), count = _prior(predictor.estimates, block), len(ends) - 1
    bordered = with_constraints(matrix, constraints)
    start, slopes = predictor.distribution(offset), predictor.linear_in(block)[1]
    has_errors, level = predictor.estimates.has_errors, np.repeat(np.arange(count), np.diff(ends))
    unsure = predictor.slope_variances(block) if has_errors else np.zeros(slopes.shape)
    # Such as a row with a category that the model does not know.
    known = np.isfinite(start.predictors[MEAN])
    slopes, unsure = np.nan_to_num(slopes), np.nan_to_num(unsure)
    means, moved = predictor.weights[block.name][ends[:-1]], np.zeros((count, block.width))
    inverse = np.empty((count, block.width, block.width))
    for _ in range(_MOST_STEPS):
        at = start.moved(np.einsum("rw,rw->r", slopes, moved[level]))
        score, information = (np.where(known, each * weight, 0) for each in at.score(MEAN, label))
        scaled = slopes * np.sqrt(np.maximum(information, 0))[:, None]
        gram = np.stack([each.T @ each for each in np.split(scaled, ends[1:-1])])
        spread = np.add.reduceat(unsure * information[:, None], ends[:-1])
        kernels.invert_levels(gram, spread, bordered, inverse)
        gradient = (
            np.add.reduceat(slopes * score[:, None], ends[:-1])
            - moved @ matrix
            - spread * (means + moved)
        )
        step = np.einsum("lij,lj->li", inverse, gradient)
        longest = np.maximum(np.abs(step).max(axis=1, keepdims=True), 1e-30)
        moved += step * (1 if start.response.is_normal else np.minimum(1, _LONGEST_STEP / longest))
        if start.response.is_normal or longest.max() < _SETTLED:
            break
    variances, covariances = np.einsum("lii->li", inverse), np.tile(inverse[:, *block.pairs], 2)
    return {
        WEIGHTS: means + moved,
        FACTOR_VARIANCES: variances[:, block.linear_width if has_errors else block.width :],
        COVARIANCES: covariances[:, : None if has_errors else 0],
    }


def solve_click_levels(
    predictor: Predictor,
    block: Block,
    ends: Array,
    strength: Array,
    partner_counts: Array,
    events: int,
) -> dict[str, Array]:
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
        vectors * bool(block.attributes),
        layout.free(name),
        _CLICK_STEPS,
        vectors,
    )
    empty = np.zeros((len(vectors), 0))
    return {WEIGHTS: vectors[:, layout.places[name]], FACTOR_VARIANCES: empty, COVARIANCES: empty}
