"""What a formula and a family change in each other."""

from collections.abc import Callable
from dataclasses import replace

from fastr_spark.formula.syntax import quote
from fastr_spark.formula.terms import INTERCEPT, SECOND, Expression, Formula, Term
from fastr_spark.model.families import INFLATED, FamilyChoice
from fastr_spark.model.families.base import ZERO
from fastr_spark.model.families.coupled import Coupled


def with_parameters(formula: Formula, choice: FamilyChoice) -> tuple[Formula, FamilyChoice]:
    """A formula for `zero` inflates a family of counts. A coupled family's other parameters each
    get an intercept, so that one Newton step and one covariance matrix cover them all."""
    written = {term.parameter for term in formula.terms}
    if ZERO in written and choice.family.may_inflate:
        choice = replace(choice, family=INFLATED[choice.family.name])
    if not isinstance(choice.family, Coupled):
        return formula, choice
    others = [e.name for e in choice.family.ancillaries if e.name not in (*written, *choice.fixed)]
    added = (Term(name, INTERCEPT, unlisted=True) for name in others)
    return replace(formula, terms=(*formula.terms, *added)), choice


def takes_two_levels(choice: FamilyChoice) -> bool:
    return choice.family.discrete and choice.family.support.high == 1


def with_two_levels(
    formula: Formula, label: str, choice: FamilyChoice, kind: Callable[[str], str]
) -> Formula:
    """As in R, a yes-or-no label may be text or a factor, and its second level is the success.
    Fitting fills in the levels of plain text."""
    expression = formula.derived.get(label)
    if not takes_two_levels(choice) or formula.trials:
        return formula
    if expression and expression.function == "rank" and len(expression.arguments) == 3:
        expression = replace(expression, function=SECOND)
    elif not expression and kind(label) == "string":
        expression = Expression(SECOND, (Expression("column", value=label),))
        label = f"factor({quote(label)})"
    else:
        return formula
    return replace(formula, label=label, derived=formula.derived | {label: expression})
