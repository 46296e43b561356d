"""The posterior of all of a small model's weights, by one dense matrix and no elimination."""

import numpy as np
import pandas as pd
from scipy import linalg

from fastr_spark.model.penalties import penalties_of
from tests.local import key_values, staged_inputs


class DensePosterior:
    """For Poisson labels or Gaussian ones of a known scale. Each penalty must have its `lam=`."""

    def __init__(self, model, rows):
        self.spec, self.rows = model._fitted.spec, rows
        self.is_poisson = self.spec.response.family_name == "poisson"
        self.dispersion = 1.0 if self.is_poisson else model.summary.scale**2
        self.free, penalty = {}, []
        inputs = staged_inputs(self.spec, rows)
        for effect in self.spec.effects:
            mean = self._basis(effect, inputs, len(rows)).mean(axis=0)
            free = linalg.null_space(mean[None]) if effect.centred else np.eye(effect.width)
            matrix = sum(
                (each.matrix for each in penalties_of(effect, mean)), 0 * np.eye(len(mean))
            )
            own = (effect.term.lam or (0,))[0] * free.T @ matrix @ free
            penalty += [own] * (len(self._levels(effect)) if effect.term.keys else 1)
            self.free[effect] = free
        design, penalty = self.design(rows), linalg.block_diag(*penalty)
        label = rows[model._fitted.roles.label].to_numpy(float)
        eta = np.log(label + 0.5) if self.is_poisson else label
        for _ in range(20 if self.is_poisson else 1):
            mean = np.exp(eta) if self.is_poisson else eta
            weight = mean if self.is_poisson else np.ones(len(mean))
            inverse = linalg.pinvh(design.T * weight @ design + penalty, rtol=1e-11)
            self.weights = inverse @ design.T @ (weight * eta + label - mean)
            eta = design @ self.weights
        self.covariance = self.dispersion * inverse

    def _levels(self, effect):
        return key_values(self.rows, effect.term.keys[0]).unique()

    @staticmethod
    def _basis(effect, inputs, count):
        return effect.basis.dense(inputs | {"": np.zeros(count)})

    def design(self, rows, only=None):
        """With `only`, the columns of all other terms are 0."""
        inputs, parts = staged_inputs(self.spec, rows), []
        for effect in self.spec.effects:
            part = self._basis(effect, inputs, len(rows)) @ self.free[effect]
            if effect.term.keys:
                levels = self._levels(effect)
                is_own = np.eye(len(levels))[
                    levels.get_indexer(key_values(rows, effect.term.keys[0]))
                ]
                part = (is_own[:, :, None] * part[:, None]).reshape(len(rows), -1)
            parts.append(part * (only in (None, effect.term.name)))
        return np.hstack(parts)

    def errors(self, gradients):
        return np.sqrt(np.sum(gradients @ self.covariance * gradients, axis=-1))

    def mean_of(self, rows: pd.DataFrame):
        """The mean prediction, and its standard error."""
        design = self.design(rows)
        eta = design @ self.weights
        slope = np.exp(eta) if self.is_poisson else np.ones(len(eta))
        return np.mean(slope if self.is_poisson else eta), self.errors(slope @ design / len(rows))
