"""What the solvers have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

from fastr_spark.model.arrays import Array
from fastr_spark.model.common_trend import CommonTrend
from fastr_spark.model.estimates import Baseline, Errors, TermEstimate, Test
from fastr_spark.model.layout import ModelSpec
from fastr_spark.train.feed.batches import Feed
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.priors.gaussian import Priors, all_sides
from fastr_spark.train.priors.means import PriorMeans
from fastr_spark.train.settings import Settings
from fastr_spark.train.survey import Survey


@dataclass(frozen=True)
class Problem:
    feed: Feed
    state: AdditiveModel
    priors: Priors
    survey: Survey
    settings: Settings
    scratch: str
    """A folder on this worker's own disk."""
    warm: bool = False
    is_led: bool = False
    """Whether the factors start at the residuals' leading directions."""

    @cached_property
    def trend(self) -> CommonTrend:
        return CommonTrend(self.state.spec, self.survey.means)


@dataclass
class Inference:
    """What a solver knows beyond the weights. The first three are by term."""

    edf: dict[str, float] = field(default_factory=dict)
    tests: dict[str, Test] = field(default_factory=dict)
    concurvity: dict[str, float] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    residual_df: float | None = None
    """If a scale that multiplies every variance was estimated."""
    level_integral: tuple[float, float] | None = None
    variance_parameters: int = 0
    settings: dict[str, float] = field(default_factory=dict)
    """Those that were chosen on held-out rows."""
    baselines: tuple[Baseline, ...] = ()
    errors: Errors = field(default_factory=Errors)
    model_covariance: Array | None = None
    """Of the global weights, even where the stored one is robust."""
    lonely: tuple[int, ...] = ()
    """The coefficients that rest on too few clusters."""
    log_jacobian: float = 0.0
    """Of whitening the labels, under `ar1`."""


class Solver(ABC):
    ends_at_last_iteration: ClassVar[bool]
    """If not, `finish` goes back to the best one."""
    starts_at_leading_directions: ClassVar[bool] = False
    maximises_likelihood: ClassVar[bool] = True
    """If not, there is no deviance, and no constant model that the fit must beat."""

    @staticmethod
    @abstractmethod
    def new_model(spec: ModelSpec, group: Group, rows: int) -> AdditiveModel: ...

    @staticmethod
    @abstractmethod
    def feed_rows(batch_size: int | None, usual: int) -> int:
        """The rows that a worker reads at once."""

    @staticmethod
    @abstractmethod
    def start_spread(rows_a_weight: float) -> float:
        """How much wider than their default the factors and their priors start."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.state, self.priors = problem, problem.state, problem.priors
        self.settings, self.group = problem.settings, problem.state.group
        self.design = problem.state.design
        self.feed = problem.feed
        """The rows, in the order that is quickest to score."""
        self.converged = False
        self.held_out_rmse: float | None = None
        """As it was when some rows were last held out, if they later joined the fit."""
        self.prior_means = {
            name: PriorMeans(table, self.priors[name], self.group)
            for name, table in self.state.tables.items()
            if table.features.shape[1]
        }

    @abstractmethod
    def iterate(self, iteration: int) -> tuple[float, float | None]:
        """One sweep or epoch, counted from 1. Returns the training and held-out losses."""

    @abstractmethod
    def finish(self) -> Inference:
        """Leave the final weights in the state."""

    def arrays(self) -> dict[str, Array]:
        arrays = self.state.arrays()
        for number, prior in enumerate(all_sides(self.priors)):
            arrays[f"precisions/{number}"] = prior.precisions
        return arrays | {f"ridges/{name}": each.ridges for name, each in self.prior_means.items()}

    def is_sharded(self, name: str) -> bool:
        """Whether one of `arrays` has a line for each of this rank's levels."""
        kind, _, table = name.rpartition("/")
        return table in self.state.tables and kind != "ridges"

    def reported(self, term: TermEstimate) -> TermEstimate:
        """Without what means nothing under this solver."""
        return term

    def cautions(self) -> list[str]:
        return []

    def upgraded(self, stored: dict[str, Array]) -> dict[str, Array]:
        return stored

    def notes(self) -> dict[str, Any]:
        return {"constants": dict(self.state.constants), "held_out_rmse": self.held_out_rmse}

    def restore(self, notes: dict[str, Any]) -> None:
        self.state.constants.update(notes["constants"])
        self.held_out_rmse = notes.get("held_out_rmse")
