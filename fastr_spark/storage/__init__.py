"""Paths, atomic writes, the model format and checkpoints. No Spark and no torch."""
