"""What a model does with each column, which decides how a text file's column is read."""

from fastr_spark.formula.terms import Formula, Variable
from fastr_spark.model.staging import Roles
from fastr_spark.storage.fitted import Fitted

_BY_FITTED_KIND = {"string": "text", "binary": "text", "integer": "integer", "boolean": "boolean"}


def _amounts(*names: str | None) -> dict[str, str]:
    return {name: "amount" for name in names if name}


def uses_in_formula(formula: Formula, roles: Roles) -> dict[str, str]:
    uses = {each.variable.column: "term" for each in formula.attributes}
    strongest_last: list[tuple[Variable | None, str]] = []
    for term in formula.terms:
        plain = term.shape.kind == "column" and not term.keys
        use = "key" if term.shape.kind == "mrf" else "term" if plain else "axis"
        strongest_last += [(margin.variable, use) for margin in term.shape.margins]
        strongest_last += [
            (term.shape.times, "axis"),
            *((each, "key") for key in term.keys for each in key),
        ]
    for variable, use in sorted(
        strongest_last, key=lambda pair: ("key", "term", "axis").index(pair[1])
    ):
        if variable:
            uses[variable.column] = "time" if variable.helper else use
    return uses | _amounts(roles.label, roles.weight, roles.offset, roles.trials, roles.validation)


def uses_in_model(fitted: Fitted, with_label: bool) -> dict[str, str]:
    """Each column is read as the kind that the model was fitted on."""
    uses = {}
    keyed = [
        pair
        for block in fitted.spec.tables.values()
        for pair in zip(block.key, block.kinds, strict=True)
    ]
    keyed += [(each.variable, each.kind) for each in fitted.spec.inputs if each.levels is not None]
    for variable, kind in keyed:
        is_time = kind.startswith(("date", "timestamp"))
        uses[variable.column] = "time" if is_time else _BY_FITTED_KIND.get(kind, "number")
    for each in fitted.spec.inputs:
        if each.levels is None:
            uses[each.variable.column] = (
                "time" if each.kind.startswith(("date", "timestamp")) else "amount"
            )
    roles = fitted.roles
    labelled = _amounts(roles.label, roles.weight) if with_label else {}
    return uses | _amounts(roles.offset, roles.trials) | labelled
