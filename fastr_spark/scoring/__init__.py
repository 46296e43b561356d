"""Predictions, recommendations and metrics."""
