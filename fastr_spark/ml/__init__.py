"""The `pyspark.ml` face, and the course of a fit."""
