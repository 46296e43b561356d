"""The rivals on rating data. Both take the columns user, item, ts and y."""

import sys
from importlib import metadata
from types import SimpleNamespace

import numpy as np
import pandas as pd
from pyspark.ml.recommendation import ALS, ALSModel
from pyspark.sql import DataFrame
from scipy import sparse


def als(train: DataFrame, rank: int, penalty: float) -> ALSModel:
    # One block a core is faster than the default of ten.
    blocks = train.sparkSession.sparkContext.defaultParallelism
    estimator = ALS(rank=rank, maxIter=10, regParam=penalty, ratingCol="y", seed=0)
    return estimator.setNumBlocks(blocks).fit(train)


def myfm(
    train: pd.DataFrame, test: pd.DataFrame, bin_width: float, draws: int, implicit: bool
) -> np.ndarray:
    """Bayesian timeSVD of rank 10, or with `implicit` timeSVD++ flipped."""
    # myFM asks pkg_resources, which setuptools has dropped, for nothing but its own version.
    versions = SimpleNamespace(
        DistributionNotFound=LookupError, get_distribution=metadata.distribution
    )
    sys.modules.setdefault("pkg_resources", versions)
    from myfm import MyFMRegressor, RelationBlock

    both, count = pd.concat([train, test]), len(train)
    user, item, day = (
        pd.factorize(each)[0] for each in (both["user"], both["item"], both["ts"] // bin_width)
    )
    days = sparse.identity(day.max() + 1, format="csr")[day]
    met = sparse.csr_matrix(
        (np.ones(count), (user[:count], item[:count])), (user.max() + 1, item.max() + 1)
    )
    groups, tables = [days.shape[1]], []
    for partners in (met.sign(), met.sign().T.tocsr()):
        parts = [sparse.identity(partners.shape[0])]
        if implicit:
            parts.append(sparse.diags(np.maximum(partners.getnnz(axis=1), 1) ** -0.5) @ partners)
        groups += [part.shape[1] for part in parts]
        tables.append(sparse.hstack(parts, format="csr"))

    def relations(rows: slice) -> list[RelationBlock]:
        return [
            RelationBlock(codes[rows], table)
            for codes, table in zip((user, item), tables, strict=True)
        ]

    model = MyFMRegressor(rank=10, random_seed=0)
    model.fit(
        days[:count], train["y"].to_numpy(), X_rel=relations(slice(count)), group_shapes=groups,
        n_iter=draws, n_kept_samples=draws - 5 if draws > 100 else draws // 2,
    )  # fmt: skip
    return np.asarray(model.predict(days[count:], relations(slice(count, None))))
