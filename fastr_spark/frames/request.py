"""What to fit, with every column name spelt as the data spells it."""

from dataclasses import dataclass

from fastr_spark.formula.terms import Formula
from fastr_spark.model.families import FamilyChoice
from fastr_spark.model.staging import Roles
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

    @property
    def required(self) -> list[str]:
        """The columns in which a null costs the row."""
        roles = self.roles
        named = [roles.label, *(variable.column for variable in self.formula.variables)]
        others = [roles.weight, roles.offset, roles.trials, roles.validation]
        return list(dict.fromkeys([*named, *filter(None, others)]))

    @property
    def columns(self) -> list[str]:
        attributes = [each.variable.column for each in self.formula.attributes]
        return list(dict.fromkeys([*self.required, *attributes]))
