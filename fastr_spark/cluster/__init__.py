"""The bridge between Spark and the workers: checks, launch, shared storage."""
