"""The distributions that a label can have."""

from dataclasses import dataclass, replace

from fastr_spark.errors import FaStRError, FormulaError, suggestion
from fastr_spark.formula.syntax import parse_expression
from fastr_spark.formula.terms import MEAN
from fastr_spark.model.families.base import SCALE, Family
from fastr_spark.model.families.clicks import CLICKS, Clicks
from fastr_spark.model.families.continuous import Gamma, Gaussian, StudentT, Tweedie
from fastr_spark.model.families.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from fastr_spark.model.families.ordinal import Ordinal
from fastr_spark.model.families.quasi import QuasiBinomial, QuasiPoisson
from fastr_spark.model.families.shares import Beta, InflatedBeta

__all__ = ["CLICKS", "FAMILIES", "SCALE", "Family", "FamilyChoice", "choose_family"]

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Gaussian(),
        Bernoulli(),
        Poisson(),
        Beta(),
        NegativeBinomial(),
        Gamma(),
        Binomial(),
        Tweedie(),
        StudentT(),
        InflatedBeta(),
        QuasiPoisson(),
        QuasiBinomial(),
        Ordinal(),
        Clicks(),
    )
}

_R_NAMES = {
    "nb": "negbin",
    "tw": "tweedie",
    "betar": "beta",
    "scat": "student_t",
    "ocat": "ordinal",
}


@dataclass(frozen=True)
class FamilyChoice:
    family: Family
    link: str
    fixed: dict[str, float]

    @property
    def additive(self) -> bool:
        return self.family.shifts and self.link == "identity"

    @property
    def formula_parameters(self) -> list[str]:
        others = [each.name for each in self.family.ancillaries if each.takes_formula]
        return [MEAN, *(name for name in others if name not in self.fixed)]


def choose_family(text: str, link: str | None = None) -> FamilyChoice:
    """Read `"poisson"`, or a family with options such as `"tweedie(power=1.3, link=log)"`."""
    try:
        node = parse_expression(text.lower())
    except FormulaError as error:
        raise FaStRError(f"Unknown family {text!r}. {suggestion(text, FAMILIES)}") from error
    if (
        len(node.items) == 1 and not node.options and node.kind == "call"
    ):  # As in binomial("probit").
        node = replace(node, items=(), options={"link": node.items[0]})
    node = replace(node, text=_R_NAMES.get(node.text, node.text))
    if node.text not in FAMILIES or node.items:
        raise FaStRError(f"Unknown family {text!r}. {suggestion(node.text, FAMILIES)}")
    family, options = FAMILIES[node.text], dict(node.options)
    link = options.pop("link").text if "link" in options else link or family.links[0]
    if link not in family.links:
        raise FaStRError(
            f"Family {family.name} takes the links {', '.join(family.links)}; not {link!r}."
        )
    ancillaries = {each.name: each for each in family.ancillaries}
    fixed = {SCALE: 1.0} if family.name == CLICKS else {}
    for name, value in options.items():
        if name not in ancillaries:
            hint = suggestion(name, ["link", *ancillaries])
            raise FaStRError(f"Family {family.name} has no option {name!r}. {hint}")
        bounds = ancillaries[name]
        low, high = (1e-150, 1e150) if bounds.has_units else (bounds.low, bounds.high)
        if value.kind != "number" or not low <= float(value.text) <= high:
            raise FaStRError(f"{name}= of family {family.name} must lie from {low:g} to {high:g}.")
        fixed[name] = float(value.text)
    return FamilyChoice(family, link, fixed)
