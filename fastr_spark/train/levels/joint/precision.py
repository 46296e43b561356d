"""How precisely crossed keys are solved."""

from dataclasses import dataclass

import numpy as np

from fastr_spark.model.layout import ModelSpec


@dataclass(frozen=True)
class Precision:
    coupling: float
    step: float
    probe: float
    """Those three are the tolerances of conjugate gradients."""
    most_probes: int
    dtype: type


EXACT = Precision(1e-5, 1e-3, 1e-2, 256, np.float64)
# Factors move the rows' residuals in every sweep, and leave standard errors approximate anyway.
# The error in the Schur complement is the square of the coupling's.
_CLOSING = Precision(1e-3, 1e-2, 1e-2, 32, np.float32)
_ROUGH = Precision(3e-2, 3e-2, 1e-1, 16, np.float32)


def precision_for(spec: ModelSpec, may_be_last: bool) -> Precision:
    if not spec.factorized:
        return EXACT
    return _CLOSING if may_be_last else _ROUGH
