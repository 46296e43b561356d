"""A fitted model: small things in the driver, and level tables in Parquet."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.formula.syntax import parse_expression
from fastr_spark.formula.terms import INTERCEPT, MEAN, Term, columns_of
from fastr_spark.model.arrays import Array
from fastr_spark.model.binding import read_formula
from fastr_spark.model.census import TIMELINE, Census
from fastr_spark.model.columns.staging import Roles
from fastr_spark.model.estimates import WEIGHTS, Estimates
from fastr_spark.model.layout import Effect, ModelSpec
from fastr_spark.model.parts import recollection_of
from fastr_spark.storage.leases import Lease, lease_on
from fastr_spark.storage.locations import Location


@dataclass(frozen=True)
class Face:
    """What `pyspark.ml` knows of a model."""

    uid: str
    params: dict[str, Any]


@dataclass(frozen=True)
class FitInfo:
    fit_id: str
    fitted_at: float
    """Seconds since 1970."""
    formula: str
    rows: int
    dropped: dict[str, int]
    workers: int
    seconds: dict[str, float]
    """By stage of the fit."""
    table_schemas: dict[str, str]
    census: Census | None = None
    """Without its timeline, which is among the arrays. Formats 1 to 3 have none."""


@dataclass(frozen=True)
class Fitted:
    spec: ModelSpec
    estimates: Estimates
    roles: Roles
    info: FitInfo
    folder: Location
    """Holds one folder for each level table."""
    lease: Lease = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "lease", lease_on(self.folder))

    @property
    def census(self) -> Census:
        """For a model that stored none, what follows from its other counts."""
        info = self.info
        if info.census:
            return replace(info.census, timeline=self.estimates.arrays[TIMELINE])
        used = [each.variable.column for e in self.spec.effects for each in e.basis.inputs]
        used += [each.column for index in self.spec.indexes for each in index.key]
        nulls = dict.fromkeys(columns_of([self.roles.label, *used], self.spec.derived), 0)
        rows = info.rows + max(info.dropped.values(), default=0)
        return Census(rows, info.rows, nulls | info.dropped)

    def with_census(self, census: Census) -> "Fitted":
        estimates = replace(
            self.estimates, arrays=self.estimates.arrays | {TIMELINE: census.timeline}
        )
        info = replace(self.info, census=replace(census, timeline=census.timeline[:0]))
        return replace(self, estimates=estimates, info=info)

    def with_cautions(self, cautions: Iterable[str]) -> "Fitted":
        """Also those that it has, and each once."""
        every = tuple(dict.fromkeys([*self.estimates.cautions, *cautions]))
        return replace(self, estimates=replace(self.estimates, cautions=every))

    def typical_values(self) -> dict[str, Array]:
        """Each parameter's value. One with a formula is taken at its intercept."""
        etas = dict(self.estimates.constants)
        for name in self.spec.modelled:
            etas[name] = self.estimates.arrays[WEIGHTS][
                self.spec.sides[Term(name, INTERCEPT).label][0].start
            ]
        return dict(
            self.spec.response.at({name: np.array(eta) for name, eta in etas.items()}).values
        )

    def effects(self, text: str, parameter: str = MEAN) -> list[Effect]:
        """What a user names, however it is spaced and whatever options it repeats. That is several
        terms for the likes of `s(x, by=f)` and `(1 + x | g)`."""
        if name := recollection_of(self.spec).term_named(text):
            raise FaStRError(f"{name} has no curves. `contributions` gives its values.")
        own = [each for each in self.spec.effects if each.term.parameter == parameter]
        readings = [[text]]
        with suppress(FaStRError):
            readings.append([str(parse_expression(text)).replace(" = ", "=")])
            readings.append([term.name for term in read_formula(f"~ {text}").terms[1:]])
        for names in filter(None, readings):
            found = [
                [
                    e
                    for e in own
                    if name.lower() in (e.term.name.lower(), (e.term.origin or "").lower())
                ]
                for name in names
            ]
            if all(found):
                exact = [
                    [e for e in each if e.term.name == name] or each
                    for name, each in zip(names, found, strict=True)
                ]
                return [effect for each in exact for effect in each]
        hint = suggestion((readings[-1] or [text])[-1], [each.term.name for each in own])
        raise FaStRError(f"The model has no term {text!r} for {parameter}. {hint}")

    def effect(self, text: str, parameter: str = MEAN) -> Effect:
        first, *others = self.effects(text, parameter)
        if others:
            names = ", ".join(each.term.name for each in (first, *others))
            raise FaStRError(f"{text} stands for several terms. Name one of: {names}.")
        return first
