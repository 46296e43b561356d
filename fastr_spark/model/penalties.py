"""The penalties of each kind of term, and degrees of freedom by Demmler-Reinsch."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fastr_spark.errors import FaStRError
from fastr_spark.model.arrays import Array
from fastr_spark.model.layout import Effect

# A prior of a hundred units' spread on every weight keeps collinear or separable data finite.
FLOOR = 1e-4
LINE = ("null", "mean")
"""The penalties on what a smooth's roughness leaves free."""


@dataclass(frozen=True)
class Penalty:
    """`weight * theta' matrix theta` on standardised weights. `matrix` is (width, width)."""

    name: str
    matrix: Array
    prior_sd: float
    """The size of what it penalises, before the data has said anything."""


def penalties_of(effect: Effect, basis_mean: Array) -> list[Penalty]:
    """The penalties on each side of a term, in the order that `lam=` lists them."""
    term, size = effect.term, effect.basis.size
    if not term.penalised:
        return []
    if term.factorized:
        sd = 0.25 ** (2 / len(term.keys))
        ridges = [np.eye(effect.width)]
        if effect.ridge_per_dimension:
            ridges = [np.diag(np.tile(unit, size)) for unit in np.eye(term.dim)]
        found = _numbered("ridge", ridges, sd)
        # Given both, the data chooses between level and straight latent curves.
        orders = {"smooth": 1} | ({"bend": 2} if term.estimated else {})
        if term.product_penalty:
            return found
        for name, order in orders.items():
            roughness = [np.kron(s, np.eye(term.dim)) for s in effect.basis.roughness(order)]
            found += _numbered(name, roughness, sd)
        return found
    if not term.smooth:
        return [Penalty("ridge", np.eye(size), 0.5)]
    roughness = effect.basis.roughness()
    found = _numbered("smooth", roughness, 0.2 if term.keys else 0.5)
    if not term.keys and not term.estimated:
        return found
    trends = _unpenalised_trends(sum(roughness, np.zeros((size, size))))
    if trends.size:
        found.append(Penalty("null", trends @ trends.T, 0.5 if term.keys else 3.0))
    if not effect.centred:
        found.append(Penalty("mean", np.outer(basis_mean, basis_mean), 0.5))
    return found


def with_constraints(precision: Array, constraints: Array) -> Array:
    """The precision, bordered by a Lagrange multiplier for each constraint."""
    stiffened, corner = precision + constraints.T @ constraints, np.zeros((len(constraints),) * 2)
    return np.block([[stiffened, constraints.T], [constraints, corner]])


def free_directions(constraints: Array) -> Array:
    """An orthonormal basis (size, free) of the weights with `constraints @ weights = 0`."""
    return linalg.null_space(constraints) if len(constraints) else np.eye(constraints.shape[1])


def weight_for_df(
    name: str, gram: Array, penalty: Array, df: float, amounts: Array, counts: Array
) -> float:
    """The weight at which the smoothers `(a G + weight S)^-1 a G` have `df` in all.

    `counts[i]` levels have the amount of information `amounts[i]`.
    """
    balance = np.trace(gram) / max(np.trace(penalty), 1e-300)
    both = gram + balance * penalty
    both = both + 1e-12 * np.trace(both) / len(both) * np.eye(len(both))
    # One generalised eigendecomposition makes both matrices diagonal.
    informed = np.clip(linalg.eigh(gram, both, eigvals_only=True), 0, 1)
    informed[informed < 1e-9] = 0
    penalised = np.where(informed > 1 - 1e-7, 0, 1 - informed) / balance
    data = np.outer(amounts, informed)

    def degrees(weight: float) -> float:
        return float(counts @ (data / np.maximum(data + weight * penalised, 1e-300)).sum(axis=1))

    middle = np.log(balance * max(float(amounts.max()), 1e-300))
    low, high = middle - 30, middle + 20
    least, most = degrees(np.exp(high)), degrees(np.exp(low))
    if not least - 1e-3 <= df <= most + 1e-3:
        raise FaStRError(
            f"df={df:g} is out of reach for {name}: on this data it can have from "
            f"{least:.3g} to {most:.3g} degrees of freedom. Change df= or k."
        )
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if degrees(np.exp(middle)) > df else (low, middle)
    return float(np.exp(middle))


def _numbered(name: str, matrices: list[Array], sd: float) -> list[Penalty]:
    suffixes = [""] if len(matrices) == 1 else [f"_{n + 1}" for n in range(len(matrices))]
    return [Penalty(name + n, s, sd) for n, s in zip(suffixes, matrices, strict=True)]


def _unpenalised_trends(roughness: Array) -> Array:
    """(L, trends): what roughness penalties leave free, other than a constant."""
    size = len(roughness)
    values, vectors = np.linalg.eigh(roughness + np.ones((size, size)) / size)
    return vectors[:, values < 1e-11 * values.max()]
