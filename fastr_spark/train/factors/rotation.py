"""A fixed rotation, order and sign for reported factors. Their products do not change."""

from collections.abc import Iterator

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.layout import Side
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.parallel.module import AdditiveModel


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
