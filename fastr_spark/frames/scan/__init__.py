"""Checking, counting and staging rows that lie in Parquet, with Arrow and NumPy.

Spark's own operators take several times as long for this, and each kind first has to warm up.
"""
