"""A model's summary, laid out as mgcv's is."""

import html
import math
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from fastr_spark.formula.terms import INTERCEPT, MEAN, Term, key_text
from fastr_spark.model.estimates import WEIGHTS
from fastr_spark.model.families import SCALE
from fastr_spark.reporting.curves import coefficients
from fastr_spark.storage.fitted import Fitted
from fastr_spark.train.settings import METHODS

_MOST_PENALTIES = 4


class Summary:
    """Prints as text, and shows as tables in a notebook. Its tables are pandas DataFrames."""

    def __init__(self, fitted: Fitted) -> None:
        spec, estimates, info = fitted.spec, fitted.estimates, fitted.info
        self._fitted = fitted
        self.formula, self.fitId = info.formula, info.fit_id
        self.family, self.link = spec.response.family_name, spec.response.mean.link
        self.solver, self.converged = estimates.solver, estimates.converged
        self.iterations, self.resumedFrom = len(estimates.history), estimates.resumed_from
        self.rows, self.droppedRows = info.rows, dict(info.dropped)
        self.workers, self.seconds, self.loss = info.workers, dict(info.seconds), estimates.loss
        self.levels = {key_text(index.key): index.levels for index in spec.indexes}
        self.parameters = {
            each.name: self._typical(each.name) for each in spec.response.parameters[1:]
        }
        """Those beside the mean. One with a formula is given at its intercept."""
        if spec.weight_unit and SCALE in self.parameters:  # As in R, that of a row of weight 1.
            self.parameters[SCALE] *= spec.weight_unit**spec.response.family.weight_power
        self.warnings = list(estimates.cautions)
        self.scale = self.parameters.get(SCALE, 1.0)
        """The residual standard deviation of a Gaussian; `docs/families.md` has the others."""
        degrees = [each.edf for each in estimates.terms.values() if each.edf is not None]
        self.edf = sum(degrees) if degrees else None

    def _typical(self, name: str) -> float:
        spec, estimates = self._fitted.spec, self._fitted.estimates
        eta = estimates.constants.get(name)
        if eta is None:
            eta = estimates.arrays[WEIGHTS][spec.sides[Term(name, INTERCEPT).label][0].start]
        return float(spec.response[name].value(spec.response[name].predictor(np.array(eta))))

    @property
    def coefficients(self) -> pd.DataFrame:
        found = coefficients(self._fitted.spec, self._fitted.estimates)
        table = pd.DataFrame(map(asdict, found)).astype({"se": float})
        table["z"] = table["estimate"] / table["se"]
        table["p"] = [math.erfc(abs(z) / math.sqrt(2)) for z in table["z"]]
        return table

    @property
    def terms(self) -> pd.DataFrame:
        spec, rows = self._fitted.spec, []
        for effect in spec.effects:
            term = effect.term
            weights = effect.width * (sum(self.levels[key_text(key)] for key in term.keys) or 1)
            found = asdict(self._fitted.estimates.terms[term.label])
            rows.append(
                {"parameter": term.parameter, "term": term.name, "weights": weights} | found
            )
        return pd.DataFrame(rows).astype({"edf": float, "sd": float})

    @property
    def history(self) -> pd.DataFrame:
        return pd.DataFrame(map(asdict, self._fitted.estimates.history))

    def _sections(self) -> tuple[list[str], dict[str, pd.DataFrame], list[str]]:
        spec = self._fitted.spec
        head = [f"Family: {self.family}", f"Link function: {self.link}", f"Formula: {self.formula}"]
        tables, linear, terms = {}, self.coefficients, self.terms
        terms = terms[[effect.term.penalised for effect in spec.effects]]
        for name in spec.modelled:
            suffix = "" if name == MEAN else f" for {name} ({spec.response[name].link} link)"
            own = linear[linear["parameter"] == name]
            columns = {"estimate": "Estimate", "se": "Std. Error", "z": "z value", "p": "Pr(>|z|)"}
            tables[f"Parametric coefficients{suffix}"] = _shown(own, "name", columns)
            own = terms[terms["parameter"] == name]
            if len(own):
                columns = {
                    "edf": "edf",
                    "weights": "Weights",
                    "sd": "Prior sd",
                    "variance": "Variance",
                    "lam": "Penalties",
                }
                tables[f"Smooth and level terms{suffix}"] = _shown(own, "term", columns)
        facts = [
            f"{name.capitalize()} est. = {value:.5g}"
            for name, value in self.parameters.items()
            if name not in spec.modelled
        ]
        if self.family == "gaussian" and spec.response.additive and SCALE not in spec.modelled:
            facts.insert(
                0, f"R-sq.(adj) = {1 - (self._typical(SCALE) / spec.response.mean.unit) ** 2:.3f}"
            )
        facts += [] if self.edf is None else [f"edf = {self.edf:,.1f}"]
        unit = METHODS[self.solver].unit + "s"
        state = "converged" if self.converged else "NOT converged"
        foot = [
            "   ".join([*facts, f"Loss = {self.loss:.5g}", f"n = {self.rows:,}"]),
            f"Solver: {self.solver}, {state} after {self.iterations} {unit}; "
            f"workers: {self.workers}",
        ]
        for title, counts in (
            ("Levels", self.levels),
            ("Rows dropped for nulls", self.droppedRows),
        ):
            if counts:
                foot.append(f"{title}: " + ", ".join(f"{name} {n:,}" for name, n in counts.items()))
        return head, tables, foot + [f"Warning: {each}" for each in self.warnings]

    def __repr__(self) -> str:
        head, tables, foot = self._sections()
        with pd.option_context("display.max_colwidth", None):
            body = [f"{title}:\n{table.to_string()}" for title, table in tables.items()]
        return "\n\n".join(["\n".join(head), *body, "\n".join(foot)])

    def _repr_html_(self) -> str:
        head, tables, foot = self._sections()
        with pd.option_context("display.max_colwidth", None):
            body = [
                f"<h3>{html.escape(title)}</h3>{table.to_html(border=0)}"
                for title, table in tables.items()
            ]
        first, last = (
            "<p>" + "<br>".join(map(html.escape, lines)) + "</p>" for lines in (head, foot)
        )
        return "".join([first, *body, last])


def _shown(table: pd.DataFrame, index: str, columns: dict[str, str]) -> pd.DataFrame:
    """The columns as text, without those that are empty."""
    texts = {title: [_text(value) for value in table[name]] for name, title in columns.items()}
    return pd.DataFrame(
        {title: cells for title, cells in texts.items() if any(cells)}, list(table[index])
    )


def _text(value: Any) -> str:
    if isinstance(value, dict):
        if len(value) > _MOST_PENALTIES:
            return f"{min(value.values()):.3g} to {max(value.values()):.3g}"
        return ", ".join(f"{weight:.3g}" for weight in value.values())
    if isinstance(value, int):
        return f"{value:,}"
    return "" if math.isnan(value) else f"{value:.5g}"
