"""What to fit, with every column name spelt as the data spells it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from fastr_spark.errors import FaStRError
from fastr_spark.formula.terms import Expression, Formula, Serial, columns_of
from fastr_spark.model.columns.staging import Roles
from fastr_spark.model.families import FamilyChoice
from fastr_spark.train.settings import Settings


@dataclass(frozen=True)
class Request:
    text: str
    formula: Formula
    family: FamilyChoice
    roles: Roles
    settings: Settings
    time_zone: str
    validation_fraction: float | None = None
    refuses_missing: bool = False
    weight_type: str | None = None
    """None if the user has not said."""
    along: Serial | None = None
    """The time and the key of the series to forecast."""

    @property
    def required(self) -> list[str]:
        """The columns in which a null costs the row."""
        roles = self.roles
        named = [roles.label, *(variable.column for variable in self.formula.variables)]
        named += [each.column for each in (self.along.time, *self.along.key)] if self.along else []
        others = [roles.weight, roles.offset, roles.trials, roles.validation]
        return columns_of([*named, *others], self.formula.derived)

    @property
    def columns(self) -> list[str]:
        attributes = [each.variable.column for each in self.formula.attributes]
        return columns_of([*self.required, *attributes], self.formula.derived)

    @property
    def content(self) -> list[str]:
        """The columns by which a row is known again."""
        return [name for name in self.columns if name != self.roles.weight]

    def kinds(self, kind: Callable[[str], str]) -> dict[str, str]:
        """Of the expressions, and of the columns as `kind` tells."""
        derived = {name: each.kind for name, each in self.formula.derived.items()}
        return {name: kind(name) for name in self.columns} | derived


def with_roles(formula: Formula, roles: Roles) -> tuple[Formula, Roles]:
    """The formula's own trials and offset join those of the Params."""
    if formula.trials and roles.trials:
        raise FaStRError("Give the trials either by cbind() or by trialsCol.")
    if formula.offset and roles.offset:
        both = Expression(
            "+", (formula.derived[formula.offset], Expression("column", value=roles.offset))
        )
        formula = replace(formula, derived=formula.derived | {formula.offset: both})
    return formula, replace(
        roles, trials=formula.trials or roles.trials, offset=formula.offset or roles.offset
    )
