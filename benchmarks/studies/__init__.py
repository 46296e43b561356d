"""Simulations of how right the estimates, bands and tests are."""
