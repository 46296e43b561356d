"""From the solvers' standardised predictors to the label's distribution."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from fastr_spark.errors import DataError, FaStRError
from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.families import FAMILIES, INFLATED, SCALE, Family, FamilyChoice
from fastr_spark.model.families.base import TRIALS, ZERO, Values
from fastr_spark.model.families.coupled import Coupled, Information
from fastr_spark.model.families.links import LINKS
from fastr_spark.model.families.ordinal import Ordinal

_MOST_LEVELS = 50
_STEP = 1e-3
MOST_CHANCE = 1 - 1e-5
"""Where a chance stops, under a link that would let it pass 1."""


@dataclass(frozen=True)
class Parameter:
    """A distribution parameter, `link_inverse(shift + unit * eta)`.

    `shift` and `unit` make `eta = 0` a fair start and `eta = 1` a large effect, for any data.
    """

    name: str
    link: str
    shift: float
    unit: float = 1.0
    low: float | None = None
    high: float | None = None
    fixed: bool = False
    start: float = 0.0
    """Where `eta` is a fair start, if a formula without an intercept rules out a `shift`."""

    def predictor(self, eta: Array) -> Array:
        return self.shift + self.unit * eta

    def value(self, predictor: Array) -> Array:
        value = LINKS[self.link].inverse(predictor)
        if self.low is None and self.high is None:
            return value
        return np.clip(value, self.low, self.high)

    def bounded(self, eta: float) -> float:
        """`eta`, moved to where the parameter is within its bounds."""
        value = self.value(self.predictor(np.array(eta)))
        return float((LINKS[self.link].forward(value) - self.shift) / self.unit)


@dataclass(frozen=True)
class Response:
    family_name: str
    parameters: tuple[Parameter, ...]
    """The mean comes first."""
    levels: tuple[float, ...] = ()
    """An ordinal label's values."""

    @cached_property
    def family(self) -> Family:
        if self.family_name in INFLATED and self.parameters[-1].name == ZERO:
            return INFLATED[self.family_name]
        return Ordinal(self.levels) if self.levels else FAMILIES[self.family_name]

    @property
    def is_coupled(self) -> bool:
        return isinstance(self.family, Coupled)

    @property
    def link(self) -> str:
        """As the user names it."""
        return self.family.links[0] if self.levels else self.mean.link

    def without_intercept(self) -> "Response":
        if self.levels:
            raise FaStRError("An ordinal model's cut points are its intercept. Take out the - 1.")
        mean = replace(self.mean, shift=0.0, start=self.mean.shift / self.mean.unit)
        return replace(self, parameters=(mean, *self.parameters[1:]))

    @property
    def mean(self) -> Parameter:
        return self.parameters[0]

    @property
    def additive(self) -> bool:
        """Whether the label is staged with its centre and offset already taken off."""
        return self.family.shifts and self.mean.link == "identity"

    @property
    def is_normal(self) -> bool:
        """Whether the log likelihood is quadratic in the mean's weights."""
        return self.family_name == "gaussian" and self.additive

    def __getitem__(self, name: str) -> Parameter:
        return next(parameter for parameter in self.parameters if parameter.name == name)

    @cached_property
    def staged(self) -> "Response":
        """The response of the staged label."""
        if not self.additive:
            return self
        return replace(self, parameters=(replace(self.mean, shift=0.0), *self.parameters[1:]))

    def at(self, etas: Mapping[str, Array], offset: Array | None = None) -> "Distribution":
        predictors = {each.name: each.predictor(etas[each.name]) for each in self.parameters}
        if offset is not None:
            predictors[MEAN] = predictors[MEAN] + offset
        values = {each.name: each.value(predictors[each.name]) for each in self.parameters}
        return Distribution(self, predictors, values)


@dataclass(frozen=True)
class Distribution:
    """The distributions of some rows' labels."""

    response: Response
    predictors: Values
    values: Values

    @property
    def mean(self) -> Array:
        """The label's."""
        return self.response.family.expected(self.values)

    def with_precision(self, weight: Array) -> Values:
        """The values for rows with this many times the mean precision weight."""
        if power := self.response.family.weight_power:
            return {**self.values, SCALE: self.values[SCALE] / weight**power}
        return self.values

    def with_trials(self, trials: Array | None) -> "Distribution":
        """For a family that needs them."""
        if trials is None or not self.response.family.needs_trials:
            return self
        return replace(self, values={**self.values, TRIALS: np.asarray(trials, float)})

    def moved(self, change: Array | float, name: str = MEAN) -> "Distribution":
        """With this much added to one parameter's standardised predictor."""
        parameter = self.response[name]
        predictor = self.predictors[name] + parameter.unit * change
        values = {**self.values, name: parameter.value(predictor)}
        return Distribution(self.response, {**self.predictors, name: predictor}, values)

    def log_density(self, y: Array) -> Array:
        return self.response.family.log_density(y, self.values)

    def score(self, name: str, y: Array) -> tuple[Array, Array]:
        """The log density's derivative by a standardised predictor, and the information."""
        parameter = self.response[name]
        score, information = self.response.family.score(name, y, self.values)
        slope = LINKS[parameter.link].slope(self.predictors[name], self.values[name])
        slope = slope * parameter.unit
        return score * slope, information * slope * slope

    @cached_property
    def _slopes(self) -> dict[str, Array]:
        """Of each free parameter by its standardised predictor: zero where a bound holds it."""
        found = {}
        for each in (each for each in self.response.parameters if not each.fixed):
            link, predictor, value = (
                LINKS[each.link],
                self.predictors[each.name],
                self.values[each.name],
            )
            is_inside = True if each.name == MEAN else link.inverse(predictor) == value
            found[each.name] = is_inside * each.unit * link.slope(predictor, value)
        return found

    def scores(self, y: Array, names: Sequence[str]) -> dict[str, Array]:
        """The first of `score`, for several parameters."""
        family = self.response.family
        if not isinstance(family, Coupled):
            return {name: self.score(name, y)[0] for name in names}
        found = family.scores(y, self.values)
        return {name: found[name] * self._slopes[name] for name in names}

    def expected_information(self, names: Sequence[str]) -> Information:
        """Of a coupled family, for each pair of these parameters once."""
        family = self.response.family
        assert isinstance(family, Coupled)
        found, slopes = family.information(self.values), self._slopes
        return {
            (a, b): found[(a, b) if (a, b) in found else (b, a)] * slopes[a] * slopes[b]
            for a, b in combinations_with_replacement(names, 2)
        }

    def observed_information(self, y: Array, names: Sequence[str]) -> Information:
        found: Information = {}
        for number, name in enumerate(names):
            below, above = (self.moved(step, name).scores(y, names) for step in (-_STEP, _STEP))
            found |= {(name, n): (below[n] - above[n]) / (2 * _STEP) for n in names[number:]}
        return found


def ordinal_response(levels: Array, weights: Array) -> Response:
    """The cuts start where they give each level its share of the rows."""
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise DataError(
            f"Family ordinal takes a label with 2 to {_MOST_LEVELS} distinct values, and this one "
            f"has {len(levels):,}. Check the label, round it, or choose another family."
        )
    cuts = LINKS["logit"].forward(np.cumsum(weights)[:-1] / weights.sum()).tolist()
    names = Ordinal(tuple(levels)).cut_names
    others = (Parameter(name, "latent", cut) for name, cut in zip(names, cuts, strict=True))
    return Response("ordinal", (Parameter(MEAN, "latent", 0.0), *others), tuple(levels.tolist()))


def standardise(choice: FamilyChoice, mean: float, variance: float, offset: float) -> Response:
    """The response for a label with these moments. `offset` is the offset's mean."""
    family, link = choice.family, LINKS[choice.link]
    spread = variance**0.5 if variance**0.5 > 1e-14 * abs(mean) else abs(mean) or 1.0
    floor = None
    if family.support.high == 1:
        mean, spread = min(max(mean, 1e-6), 1 - 1e-6), min(spread, 0.5)
    elif not (family.shifts and choice.link == "identity"):
        mean = mean if mean > 0 else 1e-3 * spread
        floor = 1e-8 * mean if link.has_units and not family.shifts else None
    centre = float(link.forward(np.array(mean)))
    unit = 1.0
    if link.has_units:
        unit = spread / abs(float(link.slope(np.array(centre), np.array(mean))))
    ceiling = MOST_CHANCE if family.support.high == 1 and choice.link == "log" else None
    parameters = [Parameter(MEAN, choice.link, centre - offset, unit, floor, ceiling)]
    starts = family.start(mean, spread**2)
    for each in family.ancillaries:
        size = spread if each.has_units else 1.0
        low, high = each.low * size, each.high * size
        start = choice.fixed.get(each.name, min(max(starts[each.name], low), high))
        shift = float(LINKS[each.link].forward(np.array(start)))
        if each.name in choice.fixed:
            parameters.append(Parameter(each.name, each.link, shift, fixed=True))
        else:
            parameters.append(Parameter(each.name, each.link, shift, low=low, high=high))
    return Response(family.name, tuple(parameters))
