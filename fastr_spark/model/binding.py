"""Terms and what is known of the data, to bases."""

import math
from collections.abc import Callable, Mapping, Sequence

from fastr_spark.errors import DataError
from fastr_spark.formula import limits
from fastr_spark.formula.parser import parse_formula
from fastr_spark.formula.terms import MEAN, Formula, Margin, Term, Variable
from fastr_spark.model import bases
from fastr_spark.model.bases.markov import bind_field
from fastr_spark.model.bases.uneven import UnevenSpline, may_be_crowded, uneven_knots
from fastr_spark.model.families.response import Response
from fastr_spark.model.inputs import Input
from fastr_spark.model.layout import Effect, KeyIndex, ModelSpec, check_widths
from fastr_spark.model.profile import Profile

_REMOTE = 20
CATEGORY_KINDS = ("string", "boolean", "binary")
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
CALENDAR_NAMES = {"weekday": WEEKDAYS, "month": MONTHS}


def read_formula(
    text: str, parameters: Sequence[str] = (MEAN,), resolve: Callable[[str], str] = str
) -> Formula:
    """`resolve` gives a column's spelling in the data."""
    return parse_formula(text, bases.SPLINES, parameters, resolve)


def is_category(variable: Variable, kinds: Mapping[str, str]) -> bool:
    """Whether the variable, standing alone, is a set of names rather than a number."""
    if variable.helper:
        return variable.helper in CALENDAR_NAMES
    return kinds[variable.column] in CATEGORY_KINDS


def variables_by_use(
    formula: Formula, kinds: Mapping[str, str]
) -> tuple[list[Variable], list[Variable]]:
    """The variables used as numbers, and those used as categories."""
    numbers, categories = [], []
    for term in formula.terms:
        variables = [margin.variable for margin in term.shape.margins]
        if term.shape.kind == "mrf" or _is_contrast(term, kinds):
            categories.append(variables.pop())
        for variable in [*variables, *filter(None, [term.shape.times])]:
            if not variable.helper and kinds[variable.column] in ("string", "binary"):
                raise DataError(
                    f"{term.name} needs a number, date or timestamp, but column "
                    f"{variable.column!r} holds text. Cast it, or use it as a key, as in "
                    f"fac({variable})."
                )
            numbers.append(variable)
    for attribute in formula.attributes:
        use = categories if is_category(attribute.variable, kinds) else numbers
        use.append(attribute.variable)
    return list(dict.fromkeys(numbers)), list(dict.fromkeys(categories))


def needing_values(formula: Formula, profile: Profile) -> list[Variable]:
    """The variables whose splines ask for more than their moments."""
    asking = [
        margin.variable
        for term in formula.terms
        for margin in term.shape.margins * term.shape.has_splines
        if _may_be_uneven(term, margin, profile)
        or bases.SPLINES[margin.spline].needs_values(margin, profile.numbers[margin.variable])
    ]
    return list(dict.fromkeys(asking))


def least_widths(formula: Formula) -> dict[Term, int]:
    """Each term's weights a level, as far as the formula alone tells."""
    return {t: t.dim * math.prod(margin.size for margin in t.shape.margins) for t in formula.terms}


def bind(
    formula: Formula, profile: Profile, response: Response, time_zone: str = "UTC"
) -> ModelSpec:
    effects = tuple(
        Effect(
            term,
            _basis(term, formula, profile),
            _is_centred(term, formula, profile),
            _has_ridges(term, profile),
        )
        for term in formula.terms
    )
    check_widths({effect.term: effect.width for effect in effects})
    indexes = []
    for key in formula.keys:
        described = [each.variable for each in formula.attributes if each.key == key]
        attributes = tuple(_attribute(variable, profile) for variable in described)
        kinds = tuple(profile.kinds[variable.column] for variable in key)
        indexes.append(KeyIndex(key, kinds, profile.levels[key], attributes))
    return ModelSpec(effects, tuple(indexes), response, time_zone)


def _is_contrast(term: Term, kinds: Mapping[str, str]) -> bool:
    plain = term.shape.kind == "column" and not term.keys
    return plain and is_category(term.shape.margins[0].variable, kinds)


def _has_ridges(term: Term, profile: Profile) -> bool:
    """Whether each dimension gets its own ridge. That takes levels enough to estimate them, and
    level features keep factors from collapsing without it."""
    plain = term.factorized and term.estimated and not (term.implicit or term.attributes)
    return plain and all(profile.levels[key] >= 3 * term.dim for key in term.keys)


def _is_centred(term: Term, formula: Formula, profile: Profile) -> bool:
    """A smooth is centred where another term carries its mean."""
    if not term.smooth or term.factorized:
        return False
    key = set(term.keys[0]) if term.keys else set()
    multiplier = [term.shape.times] if term.shape.times else []
    for other in formula.terms:
        if other.parameter != term.parameter or other.smooth or other.factorized:
            continue
        other_key = set(other.keys[0]) if other.keys else set()
        columns = [margin.variable for margin in other.shape.margins]
        if other_key == key and columns == multiplier and not other.shape.times:
            return True
        if not multiplier and set(columns) == key and _is_contrast(other, profile.kinds):
            return True
    return False


def _basis(term: Term, formula: Formula, profile: Profile) -> bases.Basis:
    shape = term.shape
    if shape.kind == "constant":
        return bases.Constant()
    variable = shape.margins[0].variable
    basis: bases.Basis
    if _is_contrast(term, profile.kinds):
        basis = bases.Contrasts(_category(variable, profile))
    elif shape.kind == "column":
        basis = _linear(
            variable, profile, centre=not term.keys or _is_remote(term, formula, profile)
        )
    elif shape.kind == "mrf":
        basis = bind_field(term, variable, profile)
    else:
        splines = [_spline(term, margin, profile) for margin in shape.margins]
        basis = bases.Tensor(*splines) if len(splines) == 2 else splines[0]
    if shape.times:
        basis = bases.Multiplied(basis, _linear(shape.times, profile, centre=False))
    return basis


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
    return bases.SPLINES[margin.spline].bind(margin, profile)


def _category(variable: Variable, profile: Profile) -> Input:
    levels = profile.categories[variable]
    if len(levels) > limits.CATEGORIES:
        raise DataError(
            f"{variable} has more than the limit of {limits.CATEGORIES:,} categories for contrasts "
            f"or attributes. Write fac({variable}), which takes any number."
        )
    order = CALENDAR_NAMES.get(variable.helper or "")
    levels = tuple(sorted(levels, key=order.index if order else str))
    return Input(variable, profile.kinds[variable.column], levels=levels)


def _linear(variable: Variable, profile: Profile, centre: bool) -> bases.Linear:
    """Centring a multiplier would change the model, so one is only scaled."""
    moments = profile.numbers[variable]
    varies = moments.high > moments.low
    shift = (moments.mean if varies else moments.low) if centre else 0.0
    scale = math.hypot(moments.sd if varies else 0.0, 0.0 if centre else moments.mean) or 1.0
    return bases.Linear(Input(variable, profile.kinds[variable.column], shift, scale))


def _attribute(variable: Variable, profile: Profile) -> bases.Basis:
    if is_category(variable, profile.kinds):
        return bases.Indicators(_category(variable, profile))
    return _linear(variable, profile, centre=True)
