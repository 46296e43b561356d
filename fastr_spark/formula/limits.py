"""Sizes past which a model is refused at once. `docs/formula.md` lists them."""

FORMULA_LENGTH = 20_000
FORMULA_NESTING = 8
TERMS = 500
SPLINE_SIZE = 200
BASIS_SIZE = 3_000
CATEGORIES = 1_000
RANK = 256
LEVEL_WEIGHTS = 2_000
GLOBAL_WEIGHTS = 5_000
LEVELS = 2**31 - 1
