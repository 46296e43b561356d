"""The warnings that the data calls for before any fit."""

import re
import unicodedata
from collections.abc import Iterable

from fastr_spark.model.bases import Linear
from fastr_spark.model.bases.b_splines import CyclicSpline
from fastr_spark.model.columns.profile import Moments, Profile
from fastr_spark.model.families import Family
from fastr_spark.model.layout import ModelSpec

_FAR_FROM_ZERO = 4
_INVISIBLE = re.compile("[\u00ad\u200b\u2060\ufeff]")


def column_cautions(spec: ModelSpec, profile: Profile) -> list[str]:
    found = []
    for effect in spec.effects:
        term, basis = effect.term, effect.basis
        if isinstance(basis, Linear) and term.keys:
            variable, seen = basis.input.variable, profile.numbers[basis.input.variable]
            if basis.input.shift:
                found.append(
                    f"{variable} lies far from zero, so {term.name} measures it from its mean, "
                    f"{basis.input.shift:.6g}, and the level effects are those at that value. "
                    "Subtract an origin of your own to choose another."
                )
            elif abs(seen.mean) > _FAR_FROM_ZERO * seen.sd > 0:
                found.append(
                    f"{term.name} takes a level's slope and its value at {variable} = 0 as "
                    f"unrelated, but {variable} lies near {seen.mean:.4g}. Centre it, unless 0 is "
                    "special."
                )
        if isinstance(basis, CyclicSpline) and not term.shape.margins[0].period:
            seen = profile.numbers[basis.input.variable]
            if basis.input.scale > seen.high - seen.low > 0:
                found.append(
                    f"{term.name} has no period=. Its values are steps from {seen.low:g} to "
                    f"{seen.high:g}, so it takes the period as {basis.input.scale:g}, which keeps "
                    "those two apart. Give period= if that is wrong."
                )
    return found


def label_cautions(label: str, seen: Moments) -> list[str]:
    if seen.low != seen.high:
        return []
    return [
        f"Every label in {label!r} is {seen.low:g}, so the model is a constant, and its effects "
        "and standard errors mean nothing. Check the label column and any filter. If each row is "
        "an event, such as a click or a purchase, use family='clicks'."
    ]


def weight_cautions(
    name: str, mean: float, whole: bool, kind: str | None, family: Family
) -> list[str]:
    """`kind` is the weightType, if the user gave one."""
    if kind == "precision" and not family.weight_power and abs(mean - 1) > 0.01:
        return [
            f"The precision weights in {name!r} were scaled to a mean of 1. R does not do that for "
            f"family {family.name}: if they are trials or exposures, use weightType='frequency'."
        ]
    # Where the family fixes the variance, large weights are usual: they are trials or exposures.
    odd = not whole or mean > 1 if family.weight_power else mean < 1 and not whole
    if kind or not odd:
        return []
    doubt = "" if whole else ", but do not look like counts"
    return [
        f"The weights in {name!r} count as repeats of a row{doubt}: their mean is {mean:.4g}. "
        "That size sets every standard error and smoothness. If they only say how far to trust a "
        "row, as R's weights= do and as the size of an averaged group does, use "
        "weightType='precision'. weightType='frequency' ends this warning."
    ]


def plain_form(text: str) -> str:
    """Without letter case, padding or Unicode form."""
    words = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).casefold().split()
    return re.sub(r"^0+(?=[0-9]+$)", "", " ".join(words))


def lookalikes(ids: Iterable[str]) -> tuple[str, str] | None:
    seen: dict[str, str] = {}
    for each in sorted(ids):
        if (first := seen.setdefault(plain_form(each), each)) != each:
            return first, each
    return None


def lookalike_caution(name: str, pair: tuple[str, str]) -> str:
    alike = len({unicodedata.normalize("NFC", each) for each in pair}) == 1
    one, other = map(ascii if alike else repr, pair)
    return (
        f"{name} has values that differ only by letter case, padding or Unicode form, such as "
        f"{one} and {other}. They stay separate levels. If they are the same, clean the column "
        "first."
    )
