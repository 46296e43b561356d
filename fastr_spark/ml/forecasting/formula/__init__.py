"""A forecast by one formula for all series, which the workers fit."""
