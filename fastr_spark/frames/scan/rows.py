"""Some rows of a fit: which of them count, and how each is known again."""

from collections.abc import Iterator
from functools import cached_property, reduce
from operator import or_

import numpy as np
import pyarrow as pa

from fastr_spark.formula.terms import Key
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.hashing import xxhash64
from fastr_spark.frames.scan.parts import BATCH_ROWS, Part
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.plain import kept
from fastr_spark.model.columns.source import Source
from fastr_spark.model.columns.staging import Outcome


class Rows:
    def __init__(self, source: Source, request: Request) -> None:
        self.source, self.request = source, request
        self.outcome = Outcome(source, request.roles)

    @cached_property
    def missing(self) -> dict[str, Array]:
        return {name: self.source.plain(name).missing for name in self.request.required}

    @cached_property
    def usable(self) -> Array:
        is_complete = ~reduce(or_, self.missing.values())
        counts = self.request.family.family.keeps(self.outcome.label)
        return np.asarray(is_complete & counts & (self.outcome.weight > 0))

    @cached_property
    def marked(self) -> Array:
        """By the user, for validation."""
        if name := self.request.roles.validation:
            return np.asarray(self.source.amount(name, "validation indicator") != 0)
        return np.zeros(self.source.count, bool)

    @cached_property
    def training(self) -> Array:
        return self.usable & ~self.marked

    @cached_property
    def hash(self) -> Array:
        """Equal for rows that differ only in weight."""
        return xxhash64(self.source.plain(name).values for name in self.request.content)

    def usable_ids(self, key: Key) -> list[pa.Array]:
        return [kept(each, self.usable) for each in self.source.ids(key)]


def rows_of(part: Part, request: Request, size: int = BATCH_ROWS) -> Iterator[Rows]:
    return (Rows(each, request) for each in part.sources(request.formula.derived, size))
