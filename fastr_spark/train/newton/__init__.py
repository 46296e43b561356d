"""The block-Newton solver."""
