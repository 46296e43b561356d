"""Nakagawa and Schielzeth's R squared of a mixed model, summed in the last pass."""

import numpy as np

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.families.counts import Binomial
from fastr_spark.model.families.links import LINKS
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.layout import Block
from fastr_spark.model.predictor import linear_design, quadratic_forms
from fastr_spark.train.solver import Solver

_LATENT_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}


class Explained:
    """On the link's scale, the variance of the terms without a key, of the level effects, and of
    the noise."""

    def __init__(self, solver: Solver) -> None:
        self.state, spec = solver.state, solver.state.spec
        terms = [
            each.term for each in spec.effects if each.term.keys and each.term.parameter == MEAN
        ]
        is_mixed = bool(terms) and all(term.estimated for term in terms)
        described = any(block.described_sides for block in spec.tables.values())
        self.applies = is_mixed and not (spec.factorized or spec.serial or described)
        self.covariances = {
            name: solver.priors[name].covariance() for name in spec.tables if self.applies
        }
        self.sums = np.zeros(4 + len(spec.response.parameters))

    def add(self, rows: Columns, at: Distribution, label: Array, weights: Array) -> None:
        if not self.applies:
            return
        spec, count = self.state.spec, len(label)

        def design(block: Block) -> tuple[Array, Array]:
            return linear_design(block, MEAN, count, lambda e: e.basis.evaluate(rows, count))

        index, value = design(spec.shared)
        fixed, random = (self.state.replicated[index] * value).sum(axis=0), np.zeros(count)
        for name, covariance in self.covariances.items():
            random += quadratic_forms(*design(spec.tables[name]), covariance.__getitem__)
        values = (at.values[each.name] for each in spec.response.parameters)
        self.sums += [np.sum(weights * each) for each in (1, fixed, fixed**2, random, *values)]

    def finish(self) -> tuple[float, float] | None:
        """The marginal and the conditional one."""
        if not self.applies:
            return None
        sums, response = self.state.group.sum(self.sums), self.state.spec.response
        _, mean, square, random, *values = sums / sums[0]
        typical = {p.name: np.array([v]) for p, v in zip(response.parameters, values, strict=True)}
        family, link = response.family, response.link
        if link in _LATENT_VARIANCES and (isinstance(family, Binomial) or family.has_levels):
            noise = _LATENT_VARIANCES[link]
        else:
            centre = family.expected(typical)
            slope = LINKS[link].slope(LINKS[link].forward(centre), centre)
            noise = float(np.ravel(family.variance(typical) / slope**2)[0])
            noise = np.log1p(noise) if link == "log" else noise
        fixed = max(square - mean**2, 0)
        total = fixed + random + noise / response.mean.unit**2
        return float(fixed / total), float((fixed + random) / total)
