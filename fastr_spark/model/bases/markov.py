"""Markov random fields: `mrf(region, graph=borders)`."""

from dataclasses import dataclass

import numpy as np

from fastr_spark.errors import DataError
from fastr_spark.formula import limits
from fastr_spark.formula.terms import Term, Variable
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases.parametric import Indicators
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.columns.profile import Profile


@dataclass(frozen=True)
class MarkovField(Indicators):
    edges: tuple[tuple[int, int], ...]
    stored = "MarkovField input edges"

    def roughness(self, order: int = 2) -> list[Array]:
        adjacency = np.zeros((self.size, self.size))
        for one, other in self.edges:
            adjacency[one, other] = adjacency[other, one] = 1.0
        return [np.diag(adjacency.sum(axis=1)) - adjacency]


def bind_field(term: Term, variable: Variable, profile: Profile) -> MarkovField:
    neighbours = profile.graphs[term.shape.graph or ""]
    regions = sorted({region for pair in neighbours for region in pair})
    if len(regions) > limits.BASIS_SIZE:
        raise DataError(
            f"The graph of {term.name} has more regions than the limit of {limits.BASIS_SIZE:,}. "
            "Merge regions, or use fac()."
        )
    position = {region: number for number, region in enumerate(regions)}
    known = {profile.respelt(variable, region) for region in regions}
    strangers = [region for region in profile.categories[variable] if region not in known]
    if strangers:
        are_all_counted = len(profile.categories[variable]) <= limits.BASIS_SIZE
        count = len(strangers) if are_all_counted else "Many"
        raise DataError(
            f"{count} regions of {variable}, such as {strangers[0]!r}, are not in the "
            f"graph {term.shape.graph!r}. List an island as its own neighbour."
        )
    pairs = {(position[min(pair)], position[max(pair)]) for pair in neighbours}
    edges = tuple(sorted(pair for pair in pairs if pair[0] != pair[1]))
    regions_input = Input(variable, profile.kinds[variable.column], levels=tuple(regions))
    return MarkovField(regions_input, edges)
