"""Which smooths may shrink to zero, and which keep their straight line."""

from collections.abc import Sequence
from dataclasses import replace

from fastr_spark.formula.terms import SEASON, TREND, Term


def with_selection(terms: Sequence[Term], select: bool | None) -> tuple[Term, ...]:
    """A line that is shrunk leaves part of its effect to the columns that correlate with it, whose
    tests then reject too often. So by default only a model with factors, which is for predicting,
    shrinks it."""
    if select is None:
        select = any(term.factorized for term in terms)
    found = []
    for number, term in enumerate(terms):
        is_calendar = any(margin.spline in (SEASON, TREND) for margin in term.shape.margins)
        if term.shape.has_splines and not (term.keys or is_calendar) and term.select is None:
            others = [*terms[:number], *(each for each in terms[number:] if not each.smooth)]
            term = replace(term, select=select or any(_has_line(each, term) for each in others))
        found.append(term)
    return tuple(found)


def _has_line(other: Term, smooth: Term) -> bool:
    """Whether the other term fits some of the smooth's straight line, which the rows could then
    not share out between the two."""
    if other.keys or other.parameter != smooth.parameter or other.shape.kind == "ti":
        return False
    if smooth.shape.kind == "ti":
        return smooth.numbers <= other.numbers
    multiplier, its_own = (each.shape.by or each.shape.times for each in (smooth, other))
    if other.smooth and multiplier and its_own and multiplier != its_own:
        return False
    return bool(smooth.numbers & other.numbers)
