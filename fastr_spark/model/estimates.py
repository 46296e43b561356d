"""What a fit found, apart from the level tables. Weights are standardised, as in training."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from fastr_spark.model.arrays import Array

# Columns of a level table. From `WEIGHTS` on they are little-endian float32 bytes.
CODE = "code"
COUNT = "n"
WEIGHTS = "weights"
FACTOR_VARIANCES = "factor_variances"
COVARIANCES = "covariances"
"""Over `Block.pairs`: first given all other weights, then allowing for the global ones."""
RANGES = "ranges"
"""For each of `Block.ranged`: the least staged value of the level's rows, and the greatest."""
COUPLINGS = "couplings"
"""What the errors of averages need beside the covariances. The module `averaging` lays it out."""
ALIASES = "aliases"
"""Among the arrays: the moves of the global weights that no training row would notice."""
MEMORY = "memory"
"""A further column in the tables of a model that remembers events. `memory.py` has its bytes."""


def shard_schema(further_cells: Sequence[str] = ()) -> pa.Schema:
    """The columns of a level table before it has the ids."""
    names = [WEIGHTS, FACTOR_VARIANCES, COVARIANCES, RANGES, COUPLINGS, *further_cells]
    cells = dict.fromkeys(names, pa.binary())
    return pa.schema({CODE: pa.int32(), COUNT: pa.float64(), **cells})


def id_columns(count: int) -> list[str]:
    """The names under which an index or a level table keeps the user's ids."""
    return [f"id{number}" for number in range(count)]


@dataclass(frozen=True)
class Progress:
    """One sweep or epoch. Losses are the mean negative log likelihood of a row."""

    iteration: int
    train_loss: float
    validation_loss: float | None
    seconds: float
    rows_per_second: float


@dataclass(frozen=True)
class Test:
    """Of a smooth being zero. `statistic` and `df` are as mgcv's, and `p` is a score test's."""

    statistic: float
    df: float
    p: float


@dataclass(frozen=True)
class Statistics:
    rows: float
    """As BIC counts them."""
    residual_df: float | None
    scale: float
    """The dispersion, for a weight of 1."""
    deviance: float
    null_deviance: float
    conditional: tuple[float, float] | None
    marginal: tuple[float, float] | None
    """The log likelihood and its degrees of freedom: given the level effects, and with them
    integrated out."""
    explained: tuple[float, float] | None = None
    """A mixed model's marginal and conditional R squared."""


@dataclass(frozen=True)
class Errors:
    """Where the standard errors of the global weights come from."""

    kind: str = "model"
    """Or `robust`, or `clustered`."""
    dispersion: float = 1.0
    """Pearson's over the likelihood's, if the errors take the first."""
    cluster: str | None = None
    clusters: int = 0

    @property
    def df(self) -> float:
        """The most that a t test has."""
        return self.clusters - 1 if self.clusters else np.inf


@dataclass(frozen=True)
class TermEstimate:
    edf: float | None
    variance: float
    """Of the term's contribution over the training rows, in the user's units."""
    lam: dict[str, float]
    sd: float | None
    test: Test | None = None
    concurvity: float | None = None


@dataclass(frozen=True)
class Baseline:
    """One method's score on rows that a fit held out to choose by."""

    method: str
    held_out: str
    metric: str
    score: float
    rows: int


@dataclass(frozen=True)
class Drift:
    """One thing in which a fit's rows were compared with those of the model before it."""

    measure: str
    before: float
    now: float
    flagged: bool


@dataclass(frozen=True)
class Estimates:
    solver: str
    converged: bool
    history: tuple[Progress, ...]
    loss: float
    constants: dict[str, float]
    """The standardised predictor of each parameter without a formula."""
    terms: dict[str, TermEstimate]
    precisions: dict[str, tuple[float, ...]]
    resumed_from: int = 0
    aliased: tuple[int, ...] = ()
    """The global weights that could not be estimated."""
    cautions: tuple[str, ...] = ()
    correlations: tuple[tuple[str, str, float], ...] = ()
    """Of two level terms, by their labels."""
    statistics: Statistics | None = None
    autocorrelation: float = 0.0
    """Of errors one step apart, under `ar1`."""
    settings: dict[str, float] = field(default_factory=dict)
    """Those that family clicks chose."""
    baselines: tuple[Baseline, ...] = ()
    errors: Errors = Errors()
    drift: tuple[Drift, ...] = ()
    held_out_rmse: float | None = None
    """On the rows that the fit held out to know when to stop."""
    arrays: dict[str, Array] = field(default_factory=dict, compare=False, repr=False)
    """`docs/model-format.md` lists them."""

    @property
    def has_errors(self) -> bool:
        return "covariance" in self.arrays

    def unseen_row(self, table: str) -> dict[str, Array]:
        """The prior, laid out as a row of a level table."""
        row = {WEIGHTS: self.arrays[f"{table}/prior_mean"]}
        if self.has_errors:
            row[FACTOR_VARIANCES] = self.arrays[f"{table}/prior_factor_variances"]
            row[COVARIANCES] = np.tile(self.arrays[f"{table}/prior_covariances"], 2)
        return row
