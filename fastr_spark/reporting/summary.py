"""A model's summary, laid out as mgcv's is."""

import html
import math
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from fastr_spark.formula.terms import MEAN, SECOND, key_text
from fastr_spark.model.estimates import Baseline, Drift
from fastr_spark.model.families import SCALE
from fastr_spark.model.memory import SITUATIONS
from fastr_spark.model.parts import recollection_of
from fastr_spark.reporting.coefficient_tests import coefficient_table, joint_tests, ratio_table
from fastr_spark.reporting.comparison import criteria
from fastr_spark.reporting.curves import coefficient_set
from fastr_spark.storage.fitted import Fitted
from fastr_spark.train.settings import unit_of

_MOST_PENALTIES = 3


class Summary:
    """What a fit found. It prints as text, and shows as tables in a notebook.

    Its tables are pandas DataFrames.

    Attributes:
        formula: The model that was fitted, also where the fit chose the terms.
        family: The name of the label's distribution.
        link: The name of the mean's link.
        scale: The family's scale, which for a Gaussian is the residual standard deviation.
        parameters: The distribution's parameters beside the mean. One with a formula is given at
            its intercept.
        autocorrelation: The correlation of errors one step apart, under `ar1`.
        edf: The effective degrees of freedom of all terms.
        logLikelihood: The log likelihood with the level effects integrated out, or given them if
            the model has factors or fixed effects.
        aic: Akaike's criterion, from that likelihood.
        bic: The Bayesian criterion, from that likelihood.
        deviance: The deviance of the training rows.
        devianceExplained: The share of the null deviance that the model explains, from 0 to 1.
        r2: Nakagawa's `marginal` and `conditional` R² of a mixed model.
        standardErrors: The kind of the standard errors.
        clusters: The number of clusters, under `clusterCol`.
        settings: What a fit of clicks chose on held-out events.
        warnings: The messages of the fit's `FitWarning`.
        solver: The name of the method that fitted the model.
        converged: Whether the fit met its convergence rule.
        iterations: The number of sweeps or epochs.
        resumedFrom: The iteration of the checkpoint that the fit went on from, if it did.
        loss: The mean loss of a training row at the end.
        rows: The number of rows that were used.
        droppedRows: For each column, the number of rows that were dropped for a null or NaN in it.
        levels: For each key, the number of its levels.
        workers: The number of training processes.
        seconds: The time that each phase of the fit took.
        fitId: The id that this fit's effects tables carry.
    """

    def __init__(self, fitted: Fitted, confidence: float = 0.95) -> None:
        spec, estimates, info = fitted.spec, fitted.estimates, fitted.info
        self._fitted, self._confidence = fitted, confidence
        self.formula, self.fitId = info.formula, info.fit_id
        self.family, self.link = spec.response.family_name, spec.response.link
        self.solver, self.converged = estimates.solver, estimates.converged
        self.iterations, self.resumedFrom = len(estimates.history), estimates.resumed_from
        self.rows, self.droppedRows = info.rows, dict(info.dropped)
        self.workers, self.seconds, self.loss = info.workers, dict(info.seconds), estimates.loss
        self.levels = {key_text(index.key): index.levels for index in spec.indexes}
        typical = fitted.typical_values()
        self.parameters = {
            n: float(typical[n]) for n in list(typical)[1:] if not spec.response.levels
        }
        if spec.weight_unit and SCALE in self.parameters:  # As in R, that of a row of weight 1.
            self.parameters[SCALE] *= spec.weight_unit**spec.response.family.weight_power
        self.settings = dict(estimates.settings)
        self.autocorrelation = estimates.autocorrelation if spec.serial else None
        self.warnings = list(estimates.cautions)
        self.scale = self.parameters.get(SCALE, 1.0)
        degrees = [each.edf for each in estimates.terms.values() if each.edf is not None]
        self.edf = sum(degrees) if degrees else None
        statistics = estimates.statistics
        likelihood = statistics and (statistics.marginal or statistics.conditional)
        self.logLikelihood = likelihood[0] if likelihood else None
        self.aic: float | None
        self.bic: float | None
        self.aic, self.bic = (
            criteria(likelihood, statistics.rows) if statistics and likelihood else (None, None)
        )
        self.deviance = statistics.deviance if statistics else None
        explains = statistics and statistics.null_deviance > 0
        self.devianceExplained = (
            1 - statistics.deviance / statistics.null_deviance if statistics and explains else None
        )
        explained = statistics and statistics.explained
        self.r2 = dict(zip(("marginal", "conditional"), explained or (), strict=False))
        self.standardErrors, self.clusters = (
            estimates.errors.kind,
            estimates.errors.clusters or None,
        )

    @property
    def coefficients(self) -> pd.DataFrame:
        """The intercept, slopes and contrasts, with their standard errors.

        `p` is that of a t test with `df` degrees of freedom. `lower` and `upper` are the ends of
        the interval at the model's `confidenceLevel`.
        """
        return coefficient_table(self._fitted, self._confidence)

    @property
    def ratios(self) -> pd.DataFrame:
        """Odds ratios under a logit link and rate ratios under a log link, with their intervals."""
        return ratio_table(self._fitted, self._confidence)

    @property
    def anova(self) -> pd.DataFrame:
        """A joint test of each term without a key, given the others. `statistic / df` is near F."""
        return joint_tests(self._fitted)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients, as R's `vcov` gives it."""
        found = coefficient_set(self._fitted.spec, self._fitted.estimates).listed
        names = [
            replace(term, name=name).label
            for term, name in zip(found.terms, found.names, strict=True)
        ]
        return pd.DataFrame(found.covariance, names, names)

    @property
    def correlations(self) -> pd.DataFrame:
        """The correlations between a level's effects, in terms such as `(1 + x | g)`."""
        sides = self._fitted.spec.sides
        rows = [
            (key_text(sides[each[0]][0].term.keys[0]), *each)
            for each in self._fitted.estimates.correlations
        ]
        return pd.DataFrame(rows, columns=["key", "term", "other", "correlation"])

    @property
    def terms(self) -> pd.DataFrame:
        """Each term's degrees of freedom, penalty weights and variance, with a test of each
        smooth that has no key."""
        spec, rows = self._fitted.spec, []
        for effect in spec.effects:
            term = effect.term
            weights = effect.width * (sum(self.levels[key_text(key)] for key in term.keys) or 1)
            found = asdict(self._fitted.estimates.terms[term.label])
            test = found.pop("test") or dict.fromkeys(("statistic", "df", "p"))
            found |= {"statistic": test["statistic"], "test_df": test["df"], "p": test["p"]}
            rows.append(
                {"parameter": term.parameter, "term": term.name, "weights": weights} | found
            )
        numbers = ("edf", "sd", "concurvity", "statistic", "test_df", "p")
        return pd.DataFrame(rows).astype(dict.fromkeys(numbers, float))

    @property
    def termWeights(self) -> pd.DataFrame:
        """Under clicks: how much each part of each term counts, in each situation."""
        weights = recollection_of(self._fitted.spec).weights(self._fitted.estimates)
        return pd.DataFrame(weights, columns=["term", "part", *SITUATIONS])

    @property
    def baselines(self) -> pd.DataFrame:
        """The held-out scores of what `auto`, `horizon` or clicks chose, and of its rivals."""
        columns = [field.name for field in fields(Baseline)]
        return pd.DataFrame(map(asdict, self._fitted.estimates.baselines), columns=columns)

    @property
    def drift(self) -> pd.DataFrame:
        """What was compared with `initialModel`, or with the model before an `update`.

        Each `measure` has its value `before` and `now`, and is `flagged` if they lie too far apart.
        """
        columns = [field.name for field in fields(Drift)]
        table = pd.DataFrame(map(asdict, self._fitted.estimates.drift), columns=columns)
        return table.astype({"before": float, "now": float, "flagged": bool})

    @property
    def history(self) -> pd.DataFrame:
        """The training and held-out loss of each sweep or epoch, and its time."""
        return pd.DataFrame(map(asdict, self._fitted.estimates.history))

    def _tables(self) -> dict[str, pd.DataFrame]:
        spec, statistics = self._fitted.spec, self._fitted.estimates.statistics
        tables, linear, terms = {}, self.coefficients, self.terms
        is_smooth = np.array([each.term.smooth and not each.term.keys for each in spec.effects])
        is_keyed = np.array([bool(each.term.keys) for each in spec.effects])
        by_f = bool(statistics and statistics.residual_df)
        terms = terms.assign(square=terms["sd"] ** 2, spread=terms["variance"] ** 0.5)
        terms["statistic"] /= terms["test_df"] if by_f else 1
        for name in spec.modelled:
            suffix = "" if name == MEAN else f" for {name} ({spec.response[name].link} link)"
            own, test = (
                linear[linear["parameter"] == name],
                "t" if (linear["df"] < 1000).any() or by_f else "z",
            )
            columns = {"estimate": "Estimate", "se": "Std. Error"} | (
                {"df": "df"} if test == "t" and spec.tables else {}
            )
            columns |= {"z": f"{test} value", "p": f"Pr(>|{test}|)"}
            tables[f"Parametric coefficients{suffix}"] = _shown(own, "name", columns)
            columns = {
                "edf": "edf",
                "test_df": "Ref.df",
                "statistic": "F" if by_f else "Chi.sq",
                "p": "p-value",
            }
            own = terms[is_smooth & (terms["parameter"] == name)]
            tables[f"Smooth terms{suffix}"] = _shown(
                own, "term", columns | {"lam": "Penalty weights"}
            )
            columns = {"edf": "edf", "weights": "Weights", "square": "Variance", "sd": "Std.Dev."}
            columns |= {"spread": "Sd over rows", "lam": "Penalty weights"}
            own = terms[is_keyed & (terms["parameter"] == name)]
            tables[f"Level terms{suffix}"] = _shown(own, "term", columns)
        pairs = self.correlations.assign(pair=lambda table: table["term"] + ", " + table["other"])
        tables["Correlations of level effects"] = _shown(pairs, "pair", {"correlation": "Corr"})
        weights = self.termWeights.assign(name=lambda table: table["term"] + ", " + table["part"])
        tables["Weights of the terms"] = _shown(weights, "name", {n: n for n in SITUATIONS})
        rivals = self.baselines.assign(
            name=lambda table: table["method"] + ", " + table["held_out"] + ", " + table["metric"]
        )
        tables["Held-out scores"] = _shown(rivals, "name", {"score": "Score"})
        return {title: table for title, table in tables.items() if len(table)}

    def _facts(self) -> list[str]:
        spec, statistics = self._fitted.spec, self._fitted.estimates.statistics
        found = {
            name.capitalize() + " est.": value
            for name, value in self.parameters.items()
            if all(e.term.unlisted for e in spec.effects if e.term.parameter == name)
        }
        if spec.response.family.shifts and "Scale est." in found:
            del found["Scale est."]
            found = {
                "Scale est.": self.scale**2,
                "Residual sd" if self.family == "gaussian" else "t's scale": self.scale,
            } | found
        if (
            spec.response.is_normal
            and statistics
            and statistics.residual_df
            and statistics.null_deviance > 0
        ):
            total = statistics.null_deviance / max(statistics.rows - (0 if spec.held else 1), 1)
            found = {"R-sq.(adj)": 1 - statistics.deviance / statistics.residual_df / total} | found
        found |= {} if self.autocorrelation is None else {"AR(1) rho": self.autocorrelation}
        found |= {f"R-sq.({name})": value for name, value in self.r2.items()}
        found = self.settings or found
        facts = [f"{name} = {value:.5g}" for name, value in found.items()]
        facts += (
            []
            if self.devianceExplained is None
            else [f"Deviance explained = {self.devianceExplained:.1%}"]
        )
        sizes = {"AIC": self.aic, "BIC": self.bic, "edf": self.edf}
        more = [f"{name} = {value:,.1f}" for name, value in sizes.items() if value is not None]
        return [
            "   ".join(facts),
            "   ".join([*more, f"Loss = {self.loss:.5g}", f"n = {self.rows:,}"]),
        ]

    def _sections(self) -> tuple[list[str], dict[str, pd.DataFrame], list[str]]:
        head = [f"Family: {self.family}", f"Link function: {self.link}", f"Formula: {self.formula}"]
        tables, errors = self._tables(), self._fitted.estimates.errors
        label = self._fitted.spec.derived.get(self._fitted.roles.label)
        if label and label.function == SECOND:
            head.append(f"Success: {label.arguments[-1].value}")
        if errors.clusters:
            head.append(
                f"Standard errors: clustered by {errors.cluster}, {errors.clusters:,} clusters"
            )
        elif errors.kind != "model":
            head.append(f"Standard errors: {errors.kind}")
        elif errors.dispersion != 1:
            head.append(
                f"Standard errors: by Pearson's dispersion, {errors.dispersion * self.scale:.5g}"
            )
        unit = unit_of(self.solver) + ("" if self.iterations == 1 else "s")
        state = "converged" if self.converged else "NOT converged"
        foot = [
            *self._facts(),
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
            '<p style="white-space: pre-wrap">' + "<br>".join(map(_html_line, lines)) + "</p>"
            for lines in (head, foot)
        )
        return "".join([first, *body, last])


def _html_line(line: str) -> str:
    """A narrow page breaks it between its facts, which three spaces keep apart."""
    return "   ".join(
        f'<span style="display: inline-block">{html.escape(fact)}</span>'
        for fact in line.split("   ")
    )


def _shown(table: pd.DataFrame, index: str, columns: dict[str, str]) -> pd.DataFrame:
    """The columns as text, without those that are empty."""
    texts = {
        title: ["<2e-16" if name == "p" and each < 2e-16 else _text(each) for each in table[name]]
        for name, title in columns.items()
    }
    return pd.DataFrame(
        {title: cells for title, cells in texts.items() if any(cells)}, list(table[index])
    )


def _text(value: Any) -> str:
    if isinstance(value, dict):
        if len(value) > _MOST_PENALTIES:
            return f"{len(value)} from {min(value.values()):.3g} to {max(value.values()):.3g}"
        return ", ".join(f"{name} {weight:.3g}" for name, weight in value.items())
    if isinstance(value, int):
        return f"{value:,}"
    return "" if math.isnan(value) else f"{value:.5g}"
