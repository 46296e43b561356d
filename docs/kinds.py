"""Writes the page `kinds.md` from each kind's `Limits`: python -m docs.kinds"""

import inspect
from collections.abc import Iterable
from pathlib import Path

from fastr_spark import FaStR, FaStRForecaster, FaStRModel, FaStRRecommender
from fastr_spark.ml.forecasting.limits import BY_FILTERS, BY_FORMULA
from fastr_spark.ml.kind import Limits
from fastr_spark.ml.kinds import AFTER_A_FIT
from fastr_spark.ml.recommending import kind as recommending
from fastr_spark.ml.regression import kind as regression

PAGE = Path(__file__).with_suffix(".md")
SORTS = {
    "Regression": regression.LIMITS.under_solver("newton"),
    "Forecast by the filters": BY_FILTERS,
    "Forecast by a formula": BY_FORMULA.under_solver("newton"),
    "Clicks": recommending.LIMITS,
}
_OF_PYSPARK = {"read", "write", "setParams"}
METHODS = ["transform"] + [
    name
    for name, member in vars(FaStRModel).items()
    if inspect.isfunction(member) and name[0] != "_" and name not in _OF_PYSPARK
]
_TEXT = """\
<!-- `python -m docs.kinds` writes this page from the kinds' limits. -->

# What each kind of model can do

There are three kinds of model. `FaStR` fits a regression, `FaStRForecaster` a forecast, and
`FaStRRecommender` a model of clicks. A forecast comes from the filters, unless you describe [your
own model](forecasts.md#your-own-model). `FaStR` also fits the other two kinds, if you give it
`horizon` or `family="clicks"`.

Every fit returns a `FaStRModel`. In the tables, a number points to the message that you get.

## Methods

A method that says yes may still need a term that your model lacks, as `similar` needs latent
factors. Its error then names that.

{methods}

## Params

The table is for the default solver. Giving a Param its default value changes nothing and brings no
warning. In a regression, `covariateCols` and `holidays` need `auto`. A fitted model warns if you
change a Param that it no longer reads.

{params}

## Messages

{messages}
"""


def _table(header: Iterable[str], lines: Iterable[Iterable[str]]) -> str:
    names = list(header)
    return "\n".join(f"| {' | '.join(line)} |" for line in (names, ["---"] * len(names), *lines))


def page() -> str:
    messages: dict[str, int] = {}

    def note(verdict: str, message: str) -> str:
        return f"{verdict} ({messages.setdefault(message, len(messages) + 1)})"

    def of_method(name: str, limits: Limits) -> str:
        refusal = limits.refused_methods.get(name)
        return note("error", refusal) if refusal else "yes"

    def of_param(name: str, limits: Limits) -> str:
        if name in limits.refused_params:
            return note("error", limits.refused_params[name].replace(f"use {name}", "use it"))
        if name in limits.unused_params:
            reason = limits.unused_params[name]
            return note("warning", f"It has no effect on {limits.title}, since {reason}.")
        other = limits.switching_params.get(name)
        return f"gives {other}" if other else "yes"

    def owners(name: str) -> str:
        classes = (FaStRForecaster, FaStRRecommender)
        names = [f"`{each.__name__}`" for each in classes if name in each._DECLARED]
        return ", ".join(names + ["a fitted model"] * (name in AFTER_A_FIT))

    methods = [
        [f"`{name}`", *(of_method(name, each) for each in SORTS.values())] for name in METHODS
    ]
    params = [
        [f"`{name}`", *(of_param(name, each) for each in SORTS.values()), owners(name)]
        for name in inspect.signature(FaStR).parameters
    ]
    return _TEXT.format(
        methods=_table(["Method", *SORTS], methods),
        params=_table(["Param", *SORTS, "Taken by `FaStR` and"], params),
        messages="\n".join(f"{number}. {text}" for text, number in messages.items()),
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
