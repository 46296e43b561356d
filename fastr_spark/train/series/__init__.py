"""Forecasts of series that each have their own size, noise and speed of change.

A series is a level, times or plus its seasons and its covariates' effects. Each part is a weighted
mean of several simple estimates, the *members*, which forget the past at different speeds.

| File | Job |
|---|---|
| `design.py` | The times, and a block of series on them |
| `pool.py` | What series learn from each other, and the members' weights |
| `parts.py` | A block's effects so far, and what they leave of the labels |
| `outliers.py`, `seasons.py`, `covariates/`, `levels.py` | One part each |
| `waves.py` | A shared wave that moves from turn to turn, in the season's place |
| `decomposition.py` | The parts in turn |
| `forecaster.py`, `trials.py` | Held-out stretches: the naive share, and the bands |
| `upgrade.py` | The pool of an earlier release |

Given the pool, no series needs another. So these run in ordinary tasks, and load no torch.
"""
