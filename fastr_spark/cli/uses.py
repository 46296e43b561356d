"""What a model does with each column, which decides how a text file's column is read."""

from fastr_spark.formula.terms import Expression, Formula, Variable
from fastr_spark.model.columns.coding import is_coded
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.columns.staging import Roles
from fastr_spark.storage.fitted import Fitted

_BY_FITTED_KIND = {"string": "text", "binary": "text", "integer": "integer", "boolean": "boolean"}


def _amounts(*names: str | None) -> dict[str, str]:
    return {name: "amount" for name in names if name}


def uses_in_formula(formula: Formula, roles: Roles) -> dict[str, str]:
    uses = {each.variable.column: "term" for each in formula.attributes}
    strongest_last: list[tuple[Variable | None, str]] = []
    for term in formula.terms:
        plain = is_coded(term)
        use = "key" if term.shape.kind == "mrf" else "term" if plain else "axis"
        strongest_last += [(margin.variable, use) for margin in term.shape.margins]
        strongest_last += [
            (term.shape.times, "axis"),
            (term.shape.by, "term"),
            *((each, "key") for key in term.keys for each in key),
        ]
    strongest_last += [(each.time, "axis") for each in formula.remembering]
    if formula.serial:
        strongest_last += [(formula.serial.time, "axis"), *((e, "key") for e in formula.serial.key)]
    for variable, use in sorted(
        strongest_last, key=lambda pair: ("key", "term", "axis").index(pair[1])
    ):
        if variable:
            uses[variable.column] = "time" if variable.helper else use
    uses |= _amounts(roles.label, roles.weight, roles.offset, roles.trials, roles.validation)
    return _own_columns(uses, formula.derived)


def uses_in_model(fitted: Fitted, with_label: bool) -> dict[str, str]:
    """Each column is read as the kind that the model was fitted on."""
    uses = {}
    keyed = [
        pair
        for block in fitted.spec.tables.values()
        for pair in zip(block.key, block.kinds, strict=True)
    ]
    keyed += [(each.variable, each.kind) for each in fitted.spec.inputs if each.levels is not None]
    if series := fitted.spec.series:
        keyed += zip(series.key, series.kinds, strict=True)
    for variable, kind in keyed:
        uses[variable.column] = _use_of_kind(kind)
    for each in fitted.spec.inputs:
        if each.levels is None:
            uses[each.variable.column] = (
                "time" if each.kind.startswith(("date", "timestamp")) else "amount"
            )
    roles = fitted.roles
    labelled = _amounts(roles.label, roles.weight) if with_label else {}
    return _own_columns(uses | _amounts(roles.offset, roles.trials) | labelled, fitted.spec.derived)


def _use_of_kind(kind: str) -> str:
    return "time" if kind in TIME_KINDS else _BY_FITTED_KIND.get(kind, "number")


def _own_columns(uses: dict[str, str], derived: dict[str, Expression]) -> dict[str, str]:
    """An expression's columns, in the place of its name."""
    found, waiting = {}, [derived[name] for name in uses if name in derived]
    while waiting:
        waiting += (each := waiting.pop()).arguments
        if each.function == "column":
            found[str(each.value)] = _use_of_kind(each.fitted) if each.fitted else "term"
    return found | {name: use for name, use in uses.items() if name not in derived}
