"""What the driver must know of a solver. Importing this loads no torch."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from importlib import import_module
from typing import Any, ClassVar

from fastr_spark.model.layout import Block, ModelSpec


class Method(ABC):
    unit: str
    """What one iteration is called."""
    shuffles: bool
    """Whether Spark must stage the rows in random order."""
    home: tuple[str, str]
    """The module and class of its `Solver`."""
    unused_params: ClassVar[Mapping[str, str]] = {}
    """Those that it ignores, each with the reason."""

    def solver_class(self) -> Any:
        return getattr(import_module(self.home[0]), self.home[1])

    @abstractmethod
    def held_out(self, rows: int, learns_factors: bool) -> tuple[float, bool]:
        """The share of rows to hold out by default, and whether they join the fit in the end."""

    @abstractmethod
    def level_bytes(self, spec: ModelSpec, block: Block) -> int:
        """The memory of one level, without its features."""

    @abstractmethod
    def working_bytes(self, spec: ModelSpec, workers: int, rows: int) -> tuple[float, float]:
        """The memory and the local disk that a worker takes beside its tables and its rows."""
