"""A fixed rotation, order and sign for reported factors. Their products do not change."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment

from fastr_spark.model.arrays import Array
from fastr_spark.model.bases.transfer import transfer_matrix
from fastr_spark.model.estimates import WEIGHTS
from fastr_spark.model.layout import Side
from fastr_spark.storage.cells import unpack_column
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.starting import earlier_rows
from fastr_spark.train.task import WarmStart


def reported_rotations(
    state: AdditiveModel, sides: list[Side], warm: WarmStart | None
) -> list[Array]:
    """The canonical ones, turned to face those of the earlier model if it has the term too.

    Dimensions of like size have no stable order or sign of their own. So the turn is the one that
    moves the levels of both models least (Procrustes).
    """
    rotations, term = canonical_rotations(state, sides), sides[0].term
    earlier = warm.spec.sides.get(term.label) if warm else None
    if not (warm and earlier) or earlier[0].term.dim != term.dim:
        return rotations
    pairs = zip(sides, earlier, rotations, strict=True)
    products = [rotation.T @ _products(state, side, old, warm) for side, old, rotation in pairs]
    if not np.any(products):
        return rotations
    if len(sides) == 2:
        left, _, right = np.linalg.svd(sum(products))
        return [each @ left @ right for each in rotations]
    old_places, places = linear_sum_assignment(np.abs(products).sum(axis=0).T, maximize=True)
    signs = [np.where(each[places, old_places] < 0, -1.0, 1.0) for each in products[:-1]]
    signs.append(np.prod(signs, axis=0))
    return [each[:, places] * own for each, own in zip(rotations, signs, strict=True)]


def _products(state: AdditiveModel, side: Side, old: Side, warm: WarmStart) -> Array:
    """(dim, dim): of the stored factors with the earlier model's reported ones, over all levels."""
    dim, table = side.term.dim, state.tables[side.block]
    along_l = transfer_matrix(old.effect.basis, side.effect.basis)
    transfer = np.kron(along_l, warm.estimates.arrays[f"rotation/{old.name}"])
    total = np.zeros((dim, dim))
    for slots, batch in earlier_rows(state, warm, side.block):
        before = unpack_column(batch[WEIGHTS], warm.spec.tables[old.block].width)[:, old.columns]
        now = table.weights[slots, side.columns].reshape(-1, dim)
        total += now.T @ (before @ transfer).reshape(-1, dim)
    return state.group.sum(total)


def canonical_rotations(state: AdditiveModel, sides: list[Side]) -> list[Array]:
    """For each side, the (dim, dim) matrix to multiply its latent vectors by.

    With two keys the result is the singular value decomposition of the term, with equal weight
    on both sides. Three keys allow no rotation, so their factors are only balanced. Dimensions
    come in falling order of size, each with a positive third moment on all sides but the last.
    """
    dim = sides[0].term.dim
    grams = [
        state.group.sum(
            sum((rows.T @ rows for rows in _vectors(state, side)), np.zeros((dim, dim)))
        )
        for side in sides
    ]
    rotations = _singular_axes(*grams) if len(sides) == 2 else _balanced_axes(grams)
    for side, rotation in zip(sides[:-1], rotations, strict=False):
        cubes = (np.einsum("ld,ld,ld->d", *[rows @ rotation] * 3) for rows in _vectors(state, side))
        signs = np.where(state.group.sum(sum(cubes, np.zeros(dim))) < 0, -1.0, 1.0)
        rotation *= signs
        rotations[-1] *= signs
    return rotations


def _vectors(state: AdditiveModel, side: Side) -> Iterator[Array]:
    table = state.tables[side.block]
    for levels in slices(len(table.codes), 1 << 14):
        rows = table.weights[levels, side.columns][table.training_weight[levels] > 0]
        yield rows.reshape(-1, side.term.dim).astype(np.float64)


def _singular_axes(first: Array, second: Array) -> list[Array]:
    roots = []
    for gram in (first, second):
        values, axes = np.linalg.eigh(gram)
        roots.append(axes * np.sqrt(np.maximum(values, 0)))
    left, sizes, right = np.linalg.svd(roots[0].T @ roots[1])
    scale = np.divide(1, np.sqrt(sizes), out=np.zeros_like(sizes), where=sizes > 1e-12 * sizes[0])
    return [roots[1] @ right.T * scale, roots[0] @ left * scale]


def _balanced_axes(grams: list[Array]) -> list[Array]:
    lengths = np.sqrt(np.maximum([np.diag(gram) for gram in grams], 1e-60))
    sizes = lengths.prod(axis=0) ** (1 / len(grams))
    return [np.diag(sizes / each)[:, np.argsort(-sizes)] for each in lengths]
