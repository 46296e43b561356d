"""Each series's own effects of its covariates, estimated together with its level and its season.

| File | Job |
|---|---|
| `forms.py` | A slope, categories, a curve, or a day off: their weights and parameters |
| `choice.py` | Which form a covariate gets |
| `closures.py` | Values at which nothing is sold |
| `equations.py` | A series's normal equations, without its level and its short season |
| `prior.py` | What all series, and those of a group, have in common |
| `fit.py` | The steps towards the effects |
| `readings.py` | Elasticities and uplifts with their errors, and the limits of a plan |
"""
