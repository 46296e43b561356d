"""Checking, counting and staging a snapshot's rows, with Arrow and NumPy."""
