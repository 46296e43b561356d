"""What the driver hands to every worker."""

from dataclasses import dataclass

from fastr_spark.model.estimates import Estimates
from fastr_spark.model.layout import ModelSpec
from fastr_spark.storage.locations import Location
from fastr_spark.train.settings import Settings


@dataclass(frozen=True)
class WarmStart:
    """An earlier model. Its table rows, under the new codes, are in `folder/table/owner=rank`."""

    spec: ModelSpec
    estimates: Estimates
    folder: Location


@dataclass(frozen=True)
class Task:
    spec: ModelSpec
    settings: Settings
    files: tuple[tuple[Location, ...], ...]
    """The staged files of each rank."""
    dtypes: dict[str, str]
    rows: int
    output: Location
    progress: Location | None = None
    checkpoints: Location | None = None
    warm_start: WarmStart | None = None
    threads: int = 1
    """For BLAS."""
    cores: int = 1
    """For the kernels."""
