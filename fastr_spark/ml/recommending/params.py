"""The Params of a recommender."""

from fastr_spark.ml.params import CommonParams, PairParams, WorkerParams


class RecommenderParams(WorkerParams, PairParams, CommonParams):
    """A fit of clicks chooses its own loss and settings, so it adds none to these."""
