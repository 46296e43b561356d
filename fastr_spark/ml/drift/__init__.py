"""The gate that compares tonight's rows with those of the model before.

Its limits were set on the three sets of `benchmarks/nights.py`; `docs/pipelines.md` lists them.
"""
