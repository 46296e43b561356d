"""A fit with `horizon` and only its columns, and `update`: Spark's side of `train/series`."""
