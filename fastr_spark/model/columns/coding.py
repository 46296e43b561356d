"""Slopes, contrasts and their interactions, with R's columns and R's names for them."""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from functools import reduce

from fastr_spark.errors import DataError, suggestion
from fastr_spark.formula import limits
from fastr_spark.formula.syntax import quote
from fastr_spark.formula.terms import ORDERED, Expression, Formula, Margin, Term, Variable
from fastr_spark.model import bases
from fastr_spark.model.bases.parametric import OrderedContrasts
from fastr_spark.model.bases.polynomial import Polynomial
from fastr_spark.model.bases.regression_spline import RegressionSpline
from fastr_spark.model.columns.inputs import CALENDAR_NAMES, NUMBER_KINDS, Input
from fastr_spark.model.columns.profile import Profile

CATEGORY_KINDS = ("string", "boolean", "binary")


def is_category(variable: Variable, kinds: Mapping[str, str]) -> bool:
    """Whether the variable, standing alone, is a set of names rather than a number."""
    if variable.helper:
        return variable.helper in CALENDAR_NAMES
    return kinds[variable.column] in CATEGORY_KINDS


def is_coded(term: Term) -> bool:
    """Whether its categories become columns. In `vc(x, by=g)`, x is always a number."""
    return term.shape.kind in ("column", "product") and bool(term.bar or not term.keys)


def coded_categories(term: Term, kinds: Mapping[str, str]) -> list[Variable]:
    margins = term.shape.margins if is_coded(term) else ()
    return [
        each.variable for each in margins if not each.text and is_category(each.variable, kinds)
    ]


def category(
    variable: Variable,
    formula: Formula,
    profile: Profile,
    cure: str,
    most: int,
) -> Input:
    """`cure` says what to write if there are too many."""
    levels = list(profile.categories[variable])
    if len(levels) > most:
        raise DataError(f"{variable} has more than the limit of {most:,} categories. {cure}")
    order = CALENDAR_NAMES.get(variable.helper or "")
    levels.sort(key=order.index if order else str)
    if variable.computed and (factor := formula.derived[variable.column]).function == "factor":
        if profile.category_kinds[variable] in NUMBER_KINDS:
            levels.sort(key=Decimal)
        first = [profile.respelt(variable, str(each.value)) for each in factor.arguments[1:]]
        if first and first[0] not in levels:
            raise DataError(f"{variable} has no level {first[0]!r}. {suggestion(first[0], levels)}")
        levels.sort(key=lambda level: first.index(level) if level in first else len(first))
    return Input(variable, profile.kinds[variable.column], levels=tuple(levels))


def linear(variable: Variable, profile: Profile, centre: bool) -> bases.Linear:
    """Centring a multiplier would change the model, so one is only scaled."""
    moments = profile.numbers[variable]
    varies = moments.high > moments.low
    shift = (moments.mean if varies else moments.low) if centre else 0.0
    scale = math.hypot(moments.sd if varies else 0.0, 0.0 if centre else moments.mean) or 1.0
    return bases.Linear(Input(variable, profile.kinds[variable.column], shift, scale))


def coded(term: Term, formula: Formula, profile: Profile) -> tuple[bases.Basis, list[str]]:
    """Its basis, and the name of each function. The first variable's vary fastest."""
    peers = [t for t in formula.terms if (t.parameter, t.bar) == (term.parameter, term.bar)]
    has_intercept = any(
        t.shape.kind == "constant" and (t.bar or not t.keys) and not t.held for t in peers
    )
    peers = [each for each in peers if is_coded(each)]
    categories, names = coded_categories(term, profile.kinds), [""]
    parts: list[bases.Basis] = []
    for margin in term.shape.margins:
        basis: bases.Basis
        if margin.text:
            kind = RegressionSpline if margin.spline in ("bs", "ns") else Polynomial
            basis, labels = kind.bind(margin, profile), [str(n + 1) for n in range(margin.size)]
            labels = labels if margin.size > 1 or kind is Polynomial else [""]
        elif margin.variable in categories:
            axis = category(
                margin.variable, formula, profile, _as_key(margin, term, formula), limits.CATEGORIES
            )
            labels = [level_name(axis, each) for each in axis.levels or ()] or [""]
            factor = formula.derived.get(margin.variable.column)
            if _needs_every_level(margin, term, peers, has_intercept, profile.kinds):
                basis = bases.Indicators(axis)
            elif factor and factor.value == ORDERED:
                basis = OrderedContrasts(axis)
                labels = basis.labels
            else:
                basis, labels = bases.Contrasts(axis), labels[1:] or [""]
        else:
            alone = term.shape.kind == "column" and has_intercept and not term.keys
            basis, labels = linear(margin.variable, profile, centre=alone), [""]
        parts.append(basis)
        if len(names) * len(labels) > limits.GLOBAL_WEIGHTS:
            raise DataError(
                f"{term.name} has more columns than the limit of {limits.GLOBAL_WEIGHTS:,}. For "
                "fixed effects of many combinations of categories, write fe(a, b)."
            )
        stems = [f"{name}:" if name else "" for name in names]
        names = [f"{stem}{margin}{label}" for label in labels for stem in stems]
    return reduce(lambda faster, slower: bases.Tensor(slower, faster), parts), names


def key_name(variable: Variable, derived: Mapping[str, Expression]) -> str:
    """How a category is written as a key, where `factor()` is needless."""
    factor = derived.get(variable.column)
    if factor and factor.function == "factor" and factor.arguments[0].function == "column":
        return quote(str(factor.arguments[0].value))
    return str(variable)


def _as_key(margin: Margin, term: Term, formula: Formula) -> str:
    """Advice that keeps the model. A penalised effect would change the other coefficients."""
    key = key_name(margin.variable, formula.derived)
    if len(term.shape.margins) > 1:
        return (
            f"For a slope of x in each, write vc(x, by={key}, lam=0). For an effect of each "
            f"combination with a, write fe({key}, a)."
        )
    return (
        f"Write fe({key}), which gives the same fixed effects for any number of levels. "
        f"fac({key}, lam=0) does so too, and also predicts new levels."
    )


def level_name(axis: Input, level: str) -> str:
    return level.upper() if axis.kind == "boolean" and not axis.variable.helper else level


def _needs_every_level(
    margin: Margin, term: Term, peers: Sequence[Term], has_intercept: bool, kinds: Mapping[str, str]
) -> bool:
    """Contrasts do if an earlier term has the rest of this one. Without an intercept, the first
    category of all takes its place."""
    first = next(each for each in peers if coded_categories(each, kinds))
    if not has_intercept and (term, margin.variable) == (first, coded_categories(first, kinds)[0]):
        return True
    rest = set(term.shape.margins) - {margin}
    return bool(rest) and not any(rest <= set(t.shape.margins) for t in peers[: peers.index(term)])
