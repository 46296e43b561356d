"""Penalties as priors: their weights, and their means."""
