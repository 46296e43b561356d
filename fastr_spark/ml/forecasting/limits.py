"""What each of the two sorts of forecast cannot do."""

from fastr_spark.ml.kind import NO_UPDATE, Limits

_NO_DRAWS = (
    "simulate draws each row by itself, but a forecast's errors follow each other in time. Use "
    "quantilesCol, or forecast."
)
_REFUSED = dict.fromkeys(
    ("standardErrors", "clusterCol"),
    "Robust and clustered errors do not go with horizon, which is for predicting. Write a formula "
    "without it.",
)
_UNUSED = {
    "auto": "it chooses its own terms unless it has a formula",
    "implicit": "it has no latent factors of its own",
}
_OF_A_FORMULA = (
    *("formula", "family", "link", "solver"),
    *("weightCol", "offsetCol", "trialsCol", "validationIndicatorCol"),
)
_OF_WORKERS = ("maxIter", "tol", "seed", "batchSize", "stepSize", "patience", "maxRetries")

BY_FORMULA = Limits(
    "a forecast by a formula",
    refused_methods={"simulate": _NO_DRAWS, "update": NO_UPDATE},
    refused_params=_REFUSED,
    unused_params=_UNUSED,
)
BY_FILTERS = Limits(
    "a forecast by the filters",
    refused_methods={
        "simulate": _NO_DRAWS,
        "similar": "similar compares latent factors, and the filters have none.",
    },
    switching_params=dict.fromkeys(_OF_A_FORMULA, BY_FORMULA.title),
    refused_params=_REFUSED,
    unused_params={
        **_UNUSED,
        **dict.fromkeys(_OF_WORKERS, "they run once, on no workers and with no random draws"),
        "validationFraction": "they check themselves on the last stretches of time, and then learn "
        "from all rows",
        "select": "they have no penalised smooths",
        "weightType": "they take no weights",
    },
)
