"""What the driver hands to every worker."""

from dataclasses import dataclass

from fastr_spark.model.estimates import Estimates
from fastr_spark.model.layout import ModelSpec
from fastr_spark.storage.locations import Location
from fastr_spark.train.settings import Settings


@dataclass(frozen=True)
class WarmStart:
    """An earlier model."""

    spec: ModelSpec
    estimates: Estimates
    files: dict[str, tuple[tuple[Location, ...], ...]]
    """By table, and for each rank: the earlier rows of its levels, under their new codes."""


@dataclass(frozen=True)
class Pausing:
    """For workers whose checkpoints are stored only when their stage ends."""

    resumes_from: Location | None
    seconds: float | None
    """How long a stage trains. By default, so long that starting it costs little."""


@dataclass(frozen=True)
class Task:
    spec: ModelSpec
    settings: Settings
    files: tuple[tuple[Location, ...], ...]
    """The staged files of each rank."""
    dtypes: dict[str, str]
    rows: int
    output: Location
    checkpoints: Location | None = None
    pausing: Pausing | None = None
    warm_start: WarmStart | None = None
    threads: int = 1
    """For BLAS."""
    cores: int = 1
    """For the kernels."""
