"""Terms and what is known of the data, to bases."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

from fastr_spark.errors import DataError
from fastr_spark.formula import limits
from fastr_spark.formula.parser import parse_formula
from fastr_spark.formula.terms import MEAN, TREND, Formula, Margin, Term, Variable, key_text
from fastr_spark.formula.variables import Data
from fastr_spark.model import bases
from fastr_spark.model.bases.markov import bind_field
from fastr_spark.model.bases.parametric import OneFunction
from fastr_spark.model.bases.thin_plate import ThinPlate
from fastr_spark.model.bases.trend import Trend
from fastr_spark.model.bases.uneven import UnevenSpline, may_be_crowded, uneven_knots
from fastr_spark.model.columns.coding import (
    category,
    coded,
    coded_categories,
    is_category,
    is_coded,
    key_name,
    linear,
)
from fastr_spark.model.columns.profile import Profile
from fastr_spark.model.families.response import Response
from fastr_spark.model.layout import Effect, KeyIndex, ModelSpec, check_widths
from fastr_spark.model.memory import Memory

_REMOTE = 20
_BY_VALUES = ("poly", "bs", "ns")
_MOST_OWN_SMOOTHS = 100
# All of a level's covariances take up to twice the room of those that meet in a row, if it has
# few weights. With more, they are kept only while the levels are few.
_FEW_WEIGHTS, _MANY_WEIGHTS, _MANY_COVARIANCES = 24, 128, 1 << 23


def read_formula(
    text: str,
    parameters: Sequence[str] = (MEAN,),
    data: Data | None = None,
    select: bool | None = None,
) -> Formula:
    return parse_formula(text, bases.SPLINES, parameters, data or Data(), select)


def _by_category(term: Term, kinds: Mapping[str, str]) -> Variable | None:
    """As in mgcv, `by=` of a boolean multiplies."""
    by = term.shape.by
    return (
        by
        if by and is_category(by, kinds) and (by.helper or kinds[by.column] != "boolean")
        else None
    )


def variables_by_use(
    formula: Formula, kinds: Mapping[str, str]
) -> tuple[list[Variable], list[Variable]]:
    """The variables used as numbers, and those used as categories."""
    numbers, categories = [], []
    for term in formula.terms:
        variables = [
            *(each.variable for each in term.shape.margins),
            term.shape.times,
            term.shape.by,
        ]
        own = [term.shape.margins[0].variable] if term.shape.kind == "mrf" else []
        own += [*coded_categories(term, kinds), *filter(None, [_by_category(term, kinds)])]
        for each in own:
            variables.remove(each)
        categories += own
        for variable in filter(None, variables):
            if not variable.helper and kinds[variable.column] in ("string", "binary"):
                raise DataError(
                    f"{term.name} needs a number, date or timestamp, but column "
                    f"{variable.column!r} holds text. Cast it, or use it as a key, as in "
                    f"fac({variable})."
                )
            numbers.append(variable)
    numbers += [formula.serial.time] if formula.serial else []
    numbers += [each.time for each in formula.remembering if each.time]
    for attribute in formula.attributes:
        use = categories if is_category(attribute.variable, kinds) else numbers
        use.append(attribute.variable)
    return list(dict.fromkeys(numbers)), list(dict.fromkeys(categories))


def needing_values(formula: Formula, profile: Profile) -> list[Variable]:
    """The variables whose bases ask for more than their moments."""
    asking = [
        margin.variable
        for term in formula.terms
        if term.shape.has_splines and not term.shape.is_isotropic
        for margin in term.shape.margins
        if _may_be_uneven(term, margin, profile)
        or bases.SPLINES[margin.spline].needs_values(margin, profile.numbers[margin.variable])
    ]
    asking += [
        m.variable for term in formula.terms for m in term.shape.margins if m.spline in _BY_VALUES
    ]
    return list(dict.fromkeys(asking))


def needing_points(formula: Formula) -> list[tuple[Variable, ...]]:
    shapes = [term.shape for term in formula.terms if term.shape.is_isotropic]
    return list(dict.fromkeys(tuple(m.variable for m in each.margins) for each in shapes))


def least_widths(formula: Formula) -> dict[Term, int]:
    """Each term's weights a level, as far as the formula alone tells."""
    return {term: term.dim * term.shape.size for term in formula.terms}


def bind(
    formula: Formula, profile: Profile, response: Response, time_zone: str = "UTC"
) -> ModelSpec:
    effects = tuple(each for term in formula.terms for each in _effects(term, formula, profile))
    check_widths({effect.term: effect.width for effect in effects})
    indexes = []
    for key in formula.keys:
        described = [each.variable for each in formula.attributes if each.key == key]
        attributes = tuple(_attribute(variable, formula, profile) for variable in described)
        kinds = tuple(profile.kinds[variable.column] for variable in key)
        levels = profile.levels[key]
        width = sum(each.width for each in effects if each.term.keys == (key,))
        is_affordable = width <= _MANY_WEIGHTS and levels * width**2 <= 2 * _MANY_COVARIANCES
        keeps_all_pairs = width <= _FEW_WEIGHTS or (is_affordable and not _has_trend(formula))
        indexes.append(KeyIndex(key, kinds, levels, attributes, keeps_all_pairs))
    if formula.terms[0].held:
        response = response.without_intercept()
    spec = ModelSpec(effects, tuple(indexes), response, time_zone, derived=formula.derived)
    if not formula.remembering:
        return spec
    names, time = {e.kind: str(e) for e in formula.remembering}, formula.remembering[0].time
    return replace(spec, memory=Memory(names, profile.over_range(time) if time else None))


def _has_trend(formula: Formula) -> bool:
    """Such a formula is a forecast's, whose many trial fits must stay quick."""
    return any(each.spline == TREND for term in formula.terms for each in term.shape.margins)


def _effects(term: Term, formula: Formula, profile: Profile) -> list[Effect]:
    is_slope = term.shape.kind == "column" and not coded_categories(term, profile.kinds)
    if is_coded(term) and not (term.keys and is_slope):
        basis, names = coded(term, formula, profile)
        if not term.keys:
            return [Effect(term, basis, names=tuple(names))]
        if len(names) > limits.LEVEL_SLOPES:
            raise DataError(
                f"{term.name} has over {limits.LEVEL_SLOPES} effects a level. Write (1 | g:f)."
            )
        by = key_text(term.keys[0])
        terms = [replace(term, name=f"vc({name}, by={by})", origin=term.name) for name in names]
        return [Effect(each, OneFunction(basis, number)) for number, each in enumerate(terms)]
    basis = _basis(term, formula, profile)
    if by_category := _by_category(term, profile.kinds):
        cure = (
            f"Write vc(s(x), by={key_name(by_category, formula.derived)}), which takes any "
            "number and shares one smoothness."
        )
        groups = category(by_category, formula, profile, cure, _MOST_OWN_SMOOTHS)
        return _own_smooths(term, basis, bases.Indicators(groups))
    if multiplier := term.shape.times or term.shape.by:
        basis = bases.Multiplied(basis, linear(multiplier, profile, centre=False))
    return [Effect(term, basis, _is_centred(term, formula, profile), _has_ridges(term, profile))]


def _own_smooths(term: Term, smooth: bases.Basis, groups: bases.Indicators) -> list[Effect]:
    """As in mgcv: centred, each with its own smoothness, and named like `s(x):kindb`."""
    stem = term.name.replace(f", by={term.shape.by}", "")
    return [
        Effect(
            replace(term, name=f"{stem}:{term.shape.by}{level}", origin=term.name, level=level),
            bases.Multiplied(smooth, OneFunction(groups, number)),
            centred=True,
        )
        for number, level in enumerate(groups.levels)
    ]


def _has_ridges(term: Term, profile: Profile) -> bool:
    """Whether each dimension gets its own ridge. That takes levels enough to estimate them, and
    level features keep factors from collapsing without it."""
    plain = term.factorized and term.estimated and not (term.implicit or term.attributes)
    return plain and all(profile.levels[key] >= 3 * term.dim for key in term.keys)


def _is_centred(term: Term, formula: Formula, profile: Profile) -> bool:
    """A smooth is centred where another term carries its mean."""
    if not term.smooth or term.factorized:
        return False
    if term.shape.kind == "ti":
        return True
    key = set(term.keys[0]) if term.keys else set()
    multiplier = list(filter(None, [term.shape.times or term.shape.by]))
    for other in formula.terms:
        if other.parameter != term.parameter or other.smooth or other.factorized:
            continue
        other_key = set(other.keys[0]) if other.keys else set()
        columns = [margin.variable for margin in other.shape.margins]
        if other_key == key and columns == multiplier and not other.shape.times:
            return True
        contrasts = [] if other.keys else coded_categories(other, profile.kinds)
        if key and not multiplier and set(columns) == set(contrasts) == key:
            return True
    return False


def _basis(term: Term, formula: Formula, profile: Profile) -> bases.Basis:
    shape = term.shape
    if shape.kind == "constant":
        return bases.Constant()
    variables = tuple(margin.variable for margin in shape.margins)
    if shape.kind == "column":
        return linear(variables[0], profile, centre=_is_remote(term, formula, profile))
    if shape.kind == "mrf":
        return bind_field(term, variables[0], profile)
    if shape.is_isotropic:
        return ThinPlate.over(shape.margins, profile.points[variables], profile)
    splines: list[bases.Basis] = [_spline(term, margin, profile) for margin in shape.margins]
    return reduce(bases.Tensor, splines)


def _is_remote(slope: Term, formula: Formula, profile: Profile) -> bool:
    """Whether a random slope's zero lies so far off that it cannot be meant, as 1970 is for dates.
    Only beside that key's `fac`, which then takes the value at the mean."""
    seen = profile.numbers[slope.shape.margins[0].variable]
    return abs(seen.mean) > _REMOTE * seen.sd > 0 and any(
        (other.parameter, other.keys, other.shape.kind) == (slope.parameter, slope.keys, "constant")
        for other in formula.terms
    )


def _may_be_uneven(term: Term, margin: Margin, profile: Profile) -> bool:
    """A fixed `lam=` was chosen for even knots, and keeps them."""
    plain = margin.spline == "ps" and term.lam is None
    return plain and may_be_crowded(profile.numbers[margin.variable])


def _spline(term: Term, margin: Margin, profile: Profile) -> bases.Spline:
    if _may_be_uneven(term, margin, profile):
        knots = uneven_knots(profile.values[margin.variable], margin.size)
        if knots is not None:
            return UnevenSpline.through(knots, margin, profile)
    spline = bases.SPLINES[margin.spline].bind(margin, profile)
    is_shared = bool(profile.levels) and not term.keys
    return replace(spline, shocks=is_shared) if isinstance(spline, Trend) else spline


def _attribute(variable: Variable, formula: Formula, profile: Profile) -> bases.Basis:
    if is_category(variable, profile.kinds):
        cure, most = "Merge the rare ones, or leave the attribute out.", limits.ATTRIBUTE_CATEGORIES
        return bases.Indicators(category(variable, formula, profile, cure, most))
    return linear(variable, profile, centre=True)
