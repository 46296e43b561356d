"""Family clicks: alternating least squares over all pairs, at the cost of the events."""
