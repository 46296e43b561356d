"""The Params of a regression."""

import math

from pyspark.ml.param import TypeConverters

from fastr_spark.ml.param_sets import COUNT, declared, one_of, within
from fastr_spark.ml.params import CommonParams, LabelParams, PairParams, WorkerParams


class RegressionParams(WorkerParams, LabelParams, PairParams, CommonParams):
    implicit = declared(
        "implicit",
        "Whether the shorthand also learns from who met which item, whatever the label was.",
        TypeConverters.toBoolean,
        False,
    )
    auto = declared(
        "auto",
        "Whether the fit tries further terms beside the shorthand's, and keeps those that help on "
        "held-out rows.",
        TypeConverters.toBoolean,
        False,
    )
    select = declared(
        "select",
        "Whether a smooth may shrink to zero, as under mgcv's select. If unset, it may only in a "
        "model with latent factors.",
        TypeConverters.toBoolean,
    )
    standardErrors = declared(
        "standardErrors",
        "Use 'model' for errors that trust the family's variance, or 'robust' for errors that "
        "hold where it is wrong.",
        one_of("model", "robust"),
        "model",
    )
    clusterCol = declared(
        "clusterCol",
        "The column to cluster the standard errors by. Rows that share its value may be "
        "correlated.",
    )
    solver = declared(
        "solver",
        "'newton' estimates every penalty and gives standard errors. 'adam' takes stochastic "
        "gradient steps under DDP, and can use GPUs.",
        one_of("newton", "adam"),
        "newton",
    )
    stepSize = declared(
        "stepSize",
        "The first step size of adam. It halves after each epoch that brings no gain.",
        within(TypeConverters.toFloat, "above 0", lambda size: 0 < size < math.inf),
        0.03,
    )
    patience = declared(
        "patience",
        "How many iterations without a better held-out loss end the search. If unset, it is 5 for "
        "adam, and for newton falls from 6 at 1 M rows to 1 at 6 M.",
        COUNT,
    )
