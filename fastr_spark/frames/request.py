"""What to fit, with every column name spelt as the data spells it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from fastr_spark.errors import FaStRError
from fastr_spark.formula.terms import Expression, Formula, Key, Serial, columns_of
from fastr_spark.model.columns.staging import Roles
from fastr_spark.model.families import FamilyChoice
from fastr_spark.model.layout import table_name
from fastr_spark.train.settings import Settings

CLUSTER = "cluster"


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
    cluster: Key = ()
    select: bool | None = None
    """The Param, if the user set it."""
    needed: tuple[str, ...] = ()
    """Further columns in which a null costs the row."""
    optional: tuple[str, ...] = ()
    """Further columns, which may have nulls."""
    time: str | None = None
    """The column of `timeCol`."""

    @property
    def series(self) -> Serial | None:
        return self.formula.serial or self.along

    @property
    def keys(self) -> dict[str, Key]:
        """All that get codes, by their staged column. Clusters may share those of a term's key."""
        found = {table_name(number): key for number, key in enumerate(self.formula.keys)}
        is_apart = self.cluster and self.cluster not in found.values()
        return found | {CLUSTER: self.cluster} if is_apart else found

    @property
    def required(self) -> list[str]:
        """The columns in which a null costs the row."""
        roles = self.roles
        named = [roles.label, *(variable.column for variable in self.formula.variables)]
        named += [each.column for each in (self.along.time, *self.along.key)] if self.along else []
        others = [roles.weight, roles.offset, roles.trials, roles.validation]
        others += [each.column for each in self.cluster]
        return columns_of([*named, *others, *self.needed], self.formula.derived)

    @property
    def columns(self) -> list[str]:
        attributes = [each.variable.column for each in self.formula.attributes]
        return columns_of([*self.required, *attributes, *self.optional], self.formula.derived)

    @property
    def computed(self) -> list[str]:
        """The expressions that can be worked out from those."""
        derived = self.formula.derived
        return [name for name in derived if set(derived[name].columns) <= set(self.columns)]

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


def check_inference(request: Request, *, obstacle: str | None = None) -> None:
    """Refuse robust errors and fixed effects where they could not be right.

    `obstacle` names what rules both out, if the caller knows of anything.
    """
    terms, family = request.formula.terms, request.family.family
    if family.needs_trials and not (request.roles.trials or request.roles.weight):
        raise FaStRError(
            f"Family {family.name} needs each row's trials. Write cbind(successes, failures) ~ x."
        )
    if not obstacle and request.settings.solver != "newton":
        obstacle = "solver='adam'. Leave solver unset"
    elif not obstacle and any(term.factorized for term in terms):
        obstacle = "fz() and vf(). Write a formula without them"
    if obstacle and (absorbed := [term.name for term in terms if term.absorbed]):
        raise FaStRError(f"Fixed effects such as {absorbed[0]} do not go with {obstacle}.")
    if family.has_levels:
        obstacle = "family ordinal. For rows in groups, add (1 | g)"
    if obstacle:
        refuse_robust_errors(request, obstacle)


def refuse_robust_errors(request: Request, obstacle: str) -> None:
    if request.cluster or request.settings.errors.kind != "model":
        raise FaStRError(f"Robust and clustered errors do not go with {obstacle}.")
