"""A regression: the model of a formula or of the shorthand, perhaps with terms from `auto`."""
