"""Fits that try themselves on held-out rows first: `auto` and `horizon`."""
