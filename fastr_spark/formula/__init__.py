"""Formula text to a syntax tree, and on to terms. No data and no numbers."""
