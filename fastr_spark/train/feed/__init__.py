"""A worker's rows: read through Petastorm, and sorted on its own disk."""
