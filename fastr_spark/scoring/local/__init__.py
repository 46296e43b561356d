"""Scoring in pandas. Nothing here loads Spark or torch."""
