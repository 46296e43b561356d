"""The records of a manifest, and how they become objects.

A line of the schema is a record's stored name, then its stored fields. These names never change.
If an attribute is renamed, its field becomes `stored=attribute`. A field that a file lacks takes
its default. Each basis has its line in its own file, and only what is listed can be built.
"""

from typing import Any

from fastr_spark.formula import terms
from fastr_spark.model import estimates, layout, series
from fastr_spark.model.bands import Bands
from fastr_spark.model.bases import BASES
from fastr_spark.model.census import Census, TimeAxis
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.columns.profile import Spread
from fastr_spark.model.columns.staging import Roles
from fastr_spark.model.families import response
from fastr_spark.model.memory import Memory
from fastr_spark.storage.fitted import Face, FitInfo

FORMAT_VERSION = 4
SCHEMA: dict[type, str] = {
    Face: "Face uid params",
    Roles: "Roles label weight offset trials validation",
    FitInfo: "FitInfo fit_id fitted_at formula rows dropped workers seconds table_schemas census",
    Census: "Census rows usable nulls numbers label_size axis",
    TimeAxis: "TimeAxis column kind is_certain",
    Spread: "Spread low high weight mean squares",
    terms.Variable: "Variable column helper computed",
    terms.Expression: "Expression function arguments value fitted",
    terms.Margin: "Margin variable size spline period text degree knots ends",
    terms.Shape: "Shape kind margins graph times by",
    terms.Attribute: "Attribute key variable",
    terms.Term: "Term parameter name shape keys dim df lam product_penalty implicit attributes "
    "held bar correlated origin level select absorbed unlisted zero_sum",
    Input: "Input variable kind shift scale wraps levels",
    layout.Effect: "Effect term basis centred ridge_per_dimension names",
    layout.KeyIndex: "KeyIndex key kinds levels attributes keeps_all_pairs",
    layout.ModelSpec: "ModelSpec effects indexes response time_zone weight_unit derived "
    "series label_range memory times persistence fading",
    Memory: "Memory names time",
    series.Series: "Series time key kinds step months serial horizon",
    series.Horizon: "Horizon steps stretch=variance_factor growth times correlations bands "
    "anchors widths",
    Bands: "Bands anchors power is_positive are_counts tail",
    response.Parameter: "Parameter name link shift unit low high fixed start",
    response.Response: "Response family_name parameters levels",
    estimates.Progress: "Progress iteration train_loss validation_loss seconds rows_per_second",
    estimates.TermEstimate: "TermEstimate edf variance lam sd test concurvity",
    estimates.Test: "Test statistic df p",
    estimates.Statistics: "Statistics rows residual_df scale deviance null_deviance "
    "conditional marginal explained",
    estimates.Estimates: "Estimates solver converged history loss constants terms precisions "
    "resumed_from aliased cautions correlations statistics autocorrelation settings baselines "
    "errors drift held_out_rmse",
    estimates.Drift: "Drift measure before now flagged",
    estimates.Errors: "Errors kind dispersion cluster clusters",
    estimates.Baseline: "Baseline method held_out metric score rows",
} | {kind: kind.stored for kind in BASES}
_TYPE = "$type"
_CLASSES = {line.split()[0]: kind for kind, line in SCHEMA.items()}


def fields_of(kind: type) -> dict[str, str]:
    """Each stored field's attribute."""
    return {each.split("=")[0]: each.split("=")[-1] for each in SCHEMA[kind].split()[1:]}


def encode(value: Any) -> Any:
    if type(value) in SCHEMA:
        fields = {name: encode(getattr(value, own)) for name, own in fields_of(type(value)).items()}
        return {_TYPE: SCHEMA[type(value)].split()[0]} | fields
    if isinstance(value, dict):
        # Keys may be users' column names, so those that start as `$type` does are escaped.
        return {
            f"${key}" if key.startswith("$") else key: encode(item) for key, item in value.items()
        }
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    return value


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    found = {key: decode(item) for key, item in value.items() if key != _TYPE}
    if _TYPE not in value:
        return {key[1:] if key.startswith("$$") else key: item for key, item in found.items()}
    kind = _CLASSES[value[_TYPE]]
    return kind(**{fields_of(kind)[name]: item for name, item in found.items()})


def upgraded(manifest: dict[str, Any]) -> dict[str, Any]:
    """A manifest of any released version, in the current schema."""
    if manifest["format_version"] == 1:
        for part, name in (("face", "Face"), ("roles", "Roles"), ("info", "FitInfo")):
            manifest[part][_TYPE] = name
        for effect in manifest["spec"]["effects"]:
            for margin in effect["term"]["shape"]["margins"]:
                margin["spline"] = "cc" if margin.pop("cyclic") else "ps"
    if manifest["format_version"] <= 2:
        for expression in manifest["spec"].get("derived", {}).values():
            _match_numbers_as_doubles(expression)
    return manifest


def _match_numbers_as_doubles(expression: dict[str, Any]) -> None:
    """Before format 3, `factor()` named a number's category after the nearest double."""
    if expression["function"] in ("factor", "rank"):
        value = expression["arguments"][0]
        if value.get("fitted") in ("integer", "decimal"):
            value["fitted"] = "float"
