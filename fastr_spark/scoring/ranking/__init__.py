"""Top items, nearest levels, and how good a ranking is."""
