"""Show training as it runs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

from fastr_spark.log import logger
from fastr_spark.model.estimates import Progress


@contextmanager
def showing(unit: str, most: int) -> Iterator[Callable[[Progress], None]]:
    """Yields what shows an iteration: on a bar if somebody is watching, and else in the log."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    bar = tqdm(total=most, desc="Fitting", unit=unit) if interactive else None

    def show(progress: Progress) -> None:
        if bar is None:
            logger.info("%s %d: %s", unit, progress.iteration, _describe(progress))
        else:
            bar.set_postfix_str(_describe(progress), refresh=False)
            bar.update(progress.iteration - bar.n)

    try:
        yield show
    finally:
        if bar is not None:
            bar.total = bar.n
            bar.close()


def _describe(progress: Progress) -> str:
    held_out = progress.validation_loss
    losses = f"loss {progress.train_loss:.5f}" + (
        "" if held_out is None else f", held-out {held_out:.5f}"
    )
    return f"{losses}, {progress.rows_per_second:,.0f} rows/s, {progress.seconds:.1f} s"
