"""What a catalog says about the columns of the effects tables."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

COMMENTS = {
    "parameter": "The parameter whose formula has the term, such as mean or scale",
    "term": "The term as the summary prints it",
    "edf": "Effective degrees of freedom",
    "lam": "The weight of the first penalty",
    "penalties": "The weight of each penalty",
    "sd": "Standard deviation over the levels",
    "variance": "Variance of the contribution of the term over the training rows",
    "name": "The name of the coefficient",
    "estimate": "The effect on the linear predictor",
    "se": "Standard error of the estimate",
    "lower": "Lower end of the pointwise 95% band",
    "upper": "Upper end of the pointwise 95% band",
    "in_range": "Whether the point lies between the first and the last training value of the level",
    "dimension": "The number of the latent curve, from 1",
    "category": "The category whose effect is given, against the first",
    "measure": "elasticity, uplift (a share of the label) or difference (in its units)",
    "level": "The id as text. A pair is a JSON array",
    "level_parts": "The parts of the id",
    "n": "Training rows of the level, or their summed weights",
    "x": "The grid point",
    "x2": "The grid point on the second axis",
    "x3": "The grid point on the third axis",
    "x_value": "x as a number: days for dates and seconds for timestamps, from 1970",
    "mean": "Mean of the curves over the levels",
    **{
        f"q{p:02d}": f"The {p}% quantile of the curves over the levels" for p in (5, 25, 50, 75, 95)
    },
    "key": "The column whose levels have the factors",
    "values": "The latent vector of the level",
    "curves": "The latent curves of the level, on the grid of curve_summary",
    "iteration": "The sweep or epoch",
    "train_loss": "Mean negative log likelihood of a training row",
    "validation_loss": "Mean negative log likelihood of a held-out row",
    "seconds": "Duration of the iteration",
    "rows_per_second": "Speed of the iteration",
    "formula": "The model that was fitted",
    "rows": "The number of rows that were used",
    "loss": "Mean loss of a training row at the end",
    "converged": "Whether the fit met its convergence rule",
    "warnings": "The warnings of the fit",
    "fit_id": "The id of the fit. The table fits lists those that are whole",
    "fitted_at": "When the fit ended",
    "run_id": "The name that the scheduler gave to the run",
}


def commented(rows: DataFrame) -> DataFrame:
    return rows.select(
        *(F.col(name).alias(name, metadata={"comment": COMMENTS[name]}) for name in rows.columns)
    )
