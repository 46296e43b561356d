"""The distributions that a label can have."""

import math
from dataclasses import dataclass, replace

from fastr_spark.errors import FaStRError, FormulaError, suggestion
from fastr_spark.formula.syntax import Node, parse_expression
from fastr_spark.formula.terms import MEAN
from fastr_spark.model.families.base import SCALE, ZERO, Family
from fastr_spark.model.families.clicks import CLICKS, Clicks
from fastr_spark.model.families.continuous import Gamma, Gaussian, StudentT, Tweedie
from fastr_spark.model.families.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from fastr_spark.model.families.coupled import BetaBinomial, LinearNegativeBinomial, ZeroInflated
from fastr_spark.model.families.ordinal import Ordinal
from fastr_spark.model.families.quasi import QuasiBinomial, QuasiPoisson
from fastr_spark.model.families.shares import Beta, InflatedBeta

__all__ = ["CLICKS", "FAMILIES", "INFLATED", "SCALE", "Family", "FamilyChoice", "choose_family"]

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
        LinearNegativeBinomial(),
        BetaBinomial(),
    )
}

INFLATED = {name: ZeroInflated.of(each) for name, each in FAMILIES.items() if each.may_inflate}

_R_NAMES = {
    "nb": "negbin",
    "tw": "tweedie",
    "betar": "beta",
    "scat": "student_t",
    "ocat": "ordinal",
    "nbinom2": "negbin",
    "negative.binomial": "negbin",
    "beta_family": "beta",
    "t_family": "student_t",
}
_LINK_POWERS = {0.0: "log", 0.5: "sqrt", 1.0: "identity", -1.0: "inverse"}


@dataclass(frozen=True)
class FamilyChoice:
    family: Family
    link: str
    fixed: dict[str, float]
    cautions: tuple[str, ...] = ()

    @property
    def additive(self) -> bool:
        return self.family.shifts and self.link == "identity"

    @property
    def formula_parameters(self) -> list[str]:
        others = [each.name for each in self.family.ancillaries if each.takes_formula]
        others += [ZERO] if self.family.may_inflate else []
        return [MEAN, *(name for name in others if name not in self.fixed)]


def choose_family(text: str, link: str | None = None) -> FamilyChoice:
    """Read `"poisson"`, or a family with options such as `"tweedie(power=1.3, link=log)"`."""
    try:
        node = parse_expression(text.lower())
    except FormulaError as error:
        raise FaStRError(f"Unknown family {text!r}. {suggestion(text, FAMILIES)}") from error
    node = replace(node, text=_R_NAMES.get(node.text, node.text))
    if node.text not in FAMILIES or len(node.items) > 1:
        raise FaStRError(f"Unknown family {text!r}. {suggestion(node.text, FAMILIES)}")
    family, options = FAMILIES[node.text], _own_options(node)
    link = options.pop("link").text if "link" in options else link
    is_from_r = text.strip().startswith("Gamma") or "var.power" in node.options
    cautions = (_other_link(text),) if is_from_r and not link else ()
    link = link or family.links[0]
    if link not in family.links:
        raise FaStRError(
            f"Family {family.name} takes the links {', '.join(family.links)}; not {link!r}."
        )
    ancillaries = {each.name: each for each in family.ancillaries}
    fixed = dict(family.fixed)
    for name, value in options.items():
        if name not in ancillaries:
            hint = suggestion(name, ["link", *ancillaries])
            raise FaStRError(f"Family {family.name} has no option {name!r}. {hint}")
        bounds = ancillaries[name]
        low, high = (1e-150, 1e150) if bounds.has_units else (bounds.low, bounds.high)
        if value.kind != "number" or not low <= float(value.text) <= high:
            raise FaStRError(f"{name}= of family {family.name} must lie from {low:g} to {high:g}.")
        fixed[name] = float(value.text)
    return FamilyChoice(family, link, fixed, cautions)


def _own_options(call: Node) -> dict[str, Node]:
    """From R's names for them."""
    options = dict(call.options)
    for first in call.items:  # As in binomial("probit") and negative.binomial(2).
        name = "power" if call.text == "tweedie" else "theta"
        options[name if first.kind == "number" else "link"] = first
    for name, value in list(options.items()):
        number = float(value.text) if value.kind == "number" else math.nan
        if name in ("p", "var.power") and call.text == "tweedie":
            options["power"] = options.pop(name)
        elif name == "link.power":
            options["link"] = replace(options.pop(name), text=_LINK_POWERS.get(number, value.text))
        elif name == "theta" and call.text in ("negbin", "beta"):
            if not number > 0:
                raise FaStRError("theta= must be above 0. Leave it out to have it estimated.")
            options[SCALE] = replace(options.pop(name), text=repr(1 / number))
    return options


def _other_link(text: str) -> str:
    return (
        f"family={text!r} takes the log link here, but R's default is a power of the mean, such as "
        "the inverse, so the coefficients differ from R's. Name the link, as in Gamma(log) or "
        "Gamma(inverse), or set the Param link."
    )
