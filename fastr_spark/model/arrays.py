"""Array types shared by every layer."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Columns: TypeAlias = Mapping[str, Array]
"""Equally long vectors by staged column name."""

LABEL = "label"
WEIGHT = "weight"
OFFSET = "offset"
HELD_OUT = "held_out"
