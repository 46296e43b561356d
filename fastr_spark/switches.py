"""Every size at which the package changes its method, with the reason.

Read one as `switches.NAME` where it is used, so that a test can move it. `tests/test_switches.py`
runs both sides of each. Sizes that only cut work into pieces stay with their code.
"""

# Reading and indexing the rows. Both sides give the same result.

DRIVER_SCAN_ROWS = 1_000_000
"""Up to here the driver scans the rows itself: a Spark job takes as long to start."""

ONE_TASK_ROWS = 500_000
"""Up to here one task groups all rows. A shuffle would write 200 files, and start another job."""

DRIVER_RESULTS = 16
"""The most results of tasks that one pass sends to the driver. More are first merged on the
executors, which takes one more stage."""

DRIVER_LEVELS = 1_000_000
"""Up to here the driver numbers a key's levels, and a task looks them up without a join. More
would not fit `BROADCAST_BYTES`."""

DRIVER_LEVEL_COUNTS = 8_000_000
"""The most counts of one key's levels that all tasks together may send to the driver for that."""

DRIVER_LOOKALIKE_LEVELS = 50_000
"""Up to here the driver compares the spelling of text ids, which takes it under a second."""

DRIVER_TABLE_BYTES = 1 << 29
"""Up to here the driver adds the ids to a fitted table, faster than Spark could start a join."""

BROADCAST_BYTES = 1 << 26
"""Up to here every executor gets a whole level table. A larger one is joined by sorting."""

PARALLEL_TEXT_BYTES = 1 << 23
"""Past this Spark reads a clean text file itself. Below, the driver is done sooner."""

# Scoring. Both sides give the same result.

WHOLE_TABLE_BYTES = 1 << 26
"""Up to here each Python worker reads a level table, and Spark need not copy it into each row."""

FEW_ROWS = 50_000
"""Up to here rows are sent to where a large level table lies, so that the table need not move."""

KEPT_ITEM_BYTES = 1 << 29
"""Up to here a task that ranks keeps the decoded items from one batch of users to the next."""

LOCAL_TABLE_BYTES = 1 << 25
"""Past this `LocalModel` maps a table's numbers from a temporary file, to spare memory."""

DIRECT_EFFECT_NUMBERS = 5_000_000
"""Past this the tasks write an effects table's Parquet files themselves, if its folder is on a
mount. That is several times as fast as Spark's writer, but takes a second to set up."""

# A worker's memory. Both sides give the same result.

KEPT_ROW_BYTES = 90_000_000
"""Up to here a worker keeps each order of its rows in memory. More stream through Petastorm."""

LOOKUP_NUMBERS = 1 << 25
"""Up to here a pass fetches the other keys' tables once. Beyond, each batch fetches its part."""

CROSSED_LOOKUP_WEIGHTS = 1 << 17
"""Up to here the keys that cross the largest one are fetched once for a product with all rows.
The largest is then eliminated where its rows lie."""

SPILL_BYTES = 1 << 26
"""What a key's eliminated levels may take in memory, before the rest wait on disk."""

COVARIANCE_BYTES = 1 << 25
"""Past this a table's covariances lie on disk, since only the last sweep writes them."""

SCRATCH_BYTES = 1 << 27
"""What the joint solver's matrices may take in memory, before further ones lie on disk."""

# Solving for the levels. The sides differ by rounding, and by the random draws of crossed keys.

ROWS_A_WORKER = 500_000
"""By default a fit gets a worker for the work of so many rows of the shorthand. Less does not repay
starting one. The filters of forecasts get a task for as many rows."""

EXCESS_ROWS = 5000
"""A worker with more than this beyond its share of a key's rows shares its largest levels out.
Fewer take less time than sending those levels' sums would."""

SINGLE_PRECISION_ROWS = 500_000
"""Past this a key with factors sums its matrices in float32, which is twice as fast."""

WOODBURY_LEVELS = 10_000
"""From so many levels with few rows on, they are solved by their rows. Fewer do not repay
compiling that kernel."""

REPLICATED_WEIGHTS = 1200
"""Up to here keys join the global weights, whose dense system is exact and still quick."""

LONE_KEY_WEIGHTS = 200
"""A model's only sharded key joins them up to here. Past it, solving level by level is cheaper."""

SCHUR_OPERATIONS = 5e9
"""Keys join while eliminating the sharded levels against them takes no more than this a sweep,
which is about a second, or than `SCHUR_OPERATIONS_A_ROW`."""

SCHUR_OPERATIONS_A_ROW = 2000
"""About what a pass over the rows costs anyway."""

CROSSED_OPERATIONS = 1e7
"""Beside crossed keys each joined weight costs passes over the rows. Their number times the rows
may be this."""

# Approximations that more data makes safe, or necessary. The sides differ a little.

DISTINCT_VALUES = 50_000
"""Past this, knots are placed by a sample of a column's values, to bound the driver's memory."""

QUADRATURE_NODES = ((200_000, 25), (2_000_000, 13), (float("inf"), 7))
"""Rows, and the Gauss-Hermite nodes for up to so many. Each node costs two passes."""

T_TEST_LEVELS = 300
"""A key with more levels takes no degrees of freedom off a t test, which is as good as normal."""

FULL_EFFORT_ROWS = 1_000_000
"""Past this, patience, the trials of clicks and the draws for mildly crossed keys fall: losses and
variances are less noisy, and sweeps dearer."""

LEADING_START_ROWS = 1_000_000
"""Past this the factors of dense data start at the residuals' leading directions, which spares
about four sweeps. Less data gains more from a cautious path."""

NEWTON_HELD_OUT_ROWS = 10_000
"""From here on factors are guarded by held-out rows. Under a thousand of those say too little."""

ADAM_HELD_OUT_ROWS = 500
"""From here on `adam` stops by held-out rows. Fewer rows are all needed to learn from."""

TRIAL_ROWS = 500_000
"""Past this a forecast learns what series share, and sets its bands, on a sample of them. `auto`
then tries its terms on a sample of the users."""

DRIFT_ROWS = 50_000
"""Past this the earlier model scores a sample of tonight's known rows, or of its new ones, for the
gate. That many tell shuffled labels from sound ones even under a weak model."""

FEW_SERIES = 2000
"""Under `newton`, more series get a coarser shared trend and no recent season, since each meets
every shared weight."""

SUMMARY_LEVELS = 200_000
"""Past this the quantiles of `curve_summary` are those of an even sample of the levels."""

COUPLING_NUMBERS = 1 << 24
"""Up to here a key stores how each level's effects depend on each global weight, for the errors of
averages. Past it, a level is taken to have average values of the other columns."""

DENSE_CATEGORIES = 100
"""An attribute with more takes turns with the other features, since solving for all of them at
once costs the cube of their number."""
