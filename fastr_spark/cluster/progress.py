"""Show training as it runs. Rank 0 leaves a small file for each iteration, and the driver looks."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tqdm.auto import tqdm

from fastr_spark.log import logger
from fastr_spark.model.estimates import Progress
from fastr_spark.storage.locations import Location


@contextmanager
def watching(folder: Location, unit: str, most: int) -> Iterator[None]:
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    bar = tqdm(total=most, desc="Fitting", unit=unit) if interactive else None
    shown: set[str] = set()
    finished = threading.Event()

    def show_new() -> None:
        with suppress(OSError, ValueError):
            for name in folder.children():
                if name.endswith(".json") and name not in shown:
                    progress = Progress(**(folder / name).read_json())
                    shown.add(name)
                    if bar is None:
                        logger.info("%s %d: %s", unit, progress.iteration, _describe(progress))
                    else:
                        bar.set_postfix_str(_describe(progress), refresh=False)
                        bar.update(progress.iteration - bar.n)

    def watch() -> None:
        while not finished.wait(0.25 if folder.is_local else 2):
            show_new()

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
        show_new()
        if bar is not None:
            bar.total = bar.n
            bar.close()


def _describe(progress: Progress) -> str:
    held_out = progress.validation_loss
    losses = f"loss {progress.train_loss:.5f}" + (
        "" if held_out is None else f", held-out {held_out:.5f}"
    )
    return f"{losses}, {progress.rows_per_second:,.0f} rows/s, {progress.seconds:.1f} s"
