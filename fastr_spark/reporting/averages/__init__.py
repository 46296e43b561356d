"""Average predictions, comparisons, slopes and curves, with errors by the delta method.

Three steps run on the executors, for any number of groups. `gradients` sums each group's values,
their gradients by the replicated weights, and those by each level. `levels` brings a level's sums
together, and weighs them by its covariance. `groups` finishes each group. `model.averaging` has the
method.
"""
