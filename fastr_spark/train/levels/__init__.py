"""Solving for the level weights.

Every method is a `Pass` (`passes.py`), and `joining.py` and `plan.py` pick them for a model:

| Keys | Method | Where |
|---|---|---|
| Few levels | They join the global weights | `global_system.py` |
| One key at a time | A level's whole inverse, or Woodbury's identity for few rows | `by_level` |
| Nested keys | Inner levels are eliminated into outer ones | `joint/chain.py` |
| Crossed keys | Conjugate gradients | `joint/equations.py` |

Training repeats the passes. `new_levels.py` takes one for `foldIn`, with all else held still.
"""
