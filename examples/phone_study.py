"""The paper's phone study, on simulated data of its shape: 342 users, 176 activities, 348 times.

Fits the model, with effects on the standard deviation too, and compares it with the planted truth.
"""

import argparse
from functools import reduce
from operator import add

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark import FaStR, FaStRModel, simulate

# Fitted terms, and planted effects. A user's mean over four windows could belong to either of two
# terms, and so could a pair's mean over the days, so those terms are compared as sums.
GROUPS = {
    "weekday and daytime": (["weekday", "daytime"], ["weekday", "daytime"]),
    "user, also by weekday and daytime": (
        ["fac(user)", "fz(user, weekday)", "fz(user, daytime)"],
        ["user", "user_weekday", "user_daytime"],
    ),
    "activity": (["fac(activity)"], ["activity"]),
    "user by activity, also by day": (
        ["fz(user, activity)", "vf(s(day), by=(user, activity))"],
        ["user_activity", "pair_curves"],
    ),
    "day": (["s(day)"], ["trend"]),
    "day by user": (["vc(s(day), by=user)"], ["user_curves"]),
    "day by activity": (["vc(s(day), by=activity)"], ["activity_curves"]),
}


def recovery(model: FaStRModel, rows: DataFrame) -> dict[str, float]:
    """The correlation of each fitted effect with the planted one."""
    scored = model.setParametersCol("fitted").transform(model.contributions(rows))
    correlations = {"standard deviation": F.corr("fitted.scale", "sd")}
    for name, (terms, truths) in GROUPS.items():
        fitted = [
            F.col(f"`effect({term})`" if term in rows.columns else f"`{term}`") for term in terms
        ]
        planted = [F.col(f"true_{truth}") for truth in truths]
        correlations[name] = F.corr(reduce(add, fitted), reduce(add, planted))
    correlations["all together"] = F.corr("prediction", "mean")
    return dict(zip(correlations, scored.agg(*correlations.values()).collect()[0], strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rows", type=int, default=2_000_000, help="the real study has 8.7 million"
    )
    spark = SparkSession.builder.config("spark.ui.showConsoleProgress", "false").getOrCreate()
    spark.sparkContext.setLogLevel("ERROR")
    process = simulate.phone_study()
    rows = process.spark(spark, parser.parse_args().rows)
    model = FaStR(formula=process.formula).fit(rows)
    print(model.summary, "\n\nCorrelation with the planted effects:")
    for name, correlation in recovery(model, process.spark(spark, 200_000)).items():
        print(f"  {name:<36}{correlation:.3f}")


if __name__ == "__main__":
    main()
