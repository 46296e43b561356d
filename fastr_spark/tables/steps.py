"""The order of a write's steps, and putting the tables back if one fails.

`fits` lists only what is whole. So it loses a fit before any other table does, and gains one last.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

from fastr_spark.errors import FaStRError, StorageError
from fastr_spark.log import logger
from fastr_spark.tables.failures import explained
from fastr_spark.tables.plain_folders import PlainFolder, replace_together
from fastr_spark.tables.plain_tables import PlainTable
from fastr_spark.tables.target import Change, Table, Target, Undo

_Step = tuple[Table, Callable[[], None]]
_Done = list[tuple[str, Undo | None]]


class Write:
    """Changes that have passed their checks."""

    def __init__(
        self, changes: Mapping[Target, Change], among: Sequence[str], fits: Target | None
    ) -> None:
        """`replace_folders` explains `among`. `fits` is the target of that table, if it has one."""
        self._among, self._changes = among, changes
        self.titles = [target.title for target in changes]
        self._folders = {t: c for t, c in changes.items() if isinstance(t, PlainFolder)}
        self._fits = [fits] if isinstance(fits, Table) else []
        tables = [each for each in changes if isinstance(each, Table) and each is not fits]
        # What cannot be undone goes last.
        self._tables = sorted(tables, key=lambda table: isinstance(table, PlainTable))

    def run(self) -> None:
        done: _Done = []
        try:
            self._take([*self._unlisting(), *self._writing()], done, are_last=self._is_alone)
            if self._folders:
                self._replace_folders()
                done += [(folder.title, None) for folder in self._folders]
            listing = [(fits, partial(fits.write, self._changes[fits])) for fits in self._fits]
            self._take(listing, done, are_last=True)
        except Exception as error:
            changed = [title for title, undo in reversed(done) if not _undone(undo)]
            if not changed:
                raise
            raise StorageError(
                f"{error} These tables have the new rows, and could not be put back: "
                f"{', '.join(dict.fromkeys(reversed(changed)))}."
            ) from error
        for table in (*self._fits, *self._tables):
            if condition := self._changes[table].removes_last:
                with explained(f"take the replaced rows out of {table.title}"):
                    table.remove(condition)

    @property
    def _is_alone(self) -> bool:
        first, *others = self._changes.values()
        return not (others or first.removes_first)

    def _unlisting(self) -> Iterator[_Step]:
        for fits in self._fits:
            change = self._changes[fits]
            loses_all = change.overwrites and fits.exists and len(self._changes) > 1
            if condition := "true" if loses_all else change.removes_first:
                yield fits, partial(fits.remove, condition)

    def _writing(self) -> Iterator[_Step]:
        for table in self._tables:
            change = self._changes[table]
            if change.removes_first:
                yield table, partial(table.remove, change.removes_first)
            yield table, partial(table.write, change)

    @staticmethod
    def _take(steps: Sequence[_Step], done: _Done, *, are_last: bool) -> None:
        """Nothing can fail after the last, so it needs no way back."""
        for table, step in steps:
            with explained(f"write {table.title}"):
                if are_last:
                    step()
                else:
                    done.append((table.title, table.undoably(step)))

    def _replace_folders(self) -> None:
        first = next(iter(self._folders))
        place = first.location if len(self.titles) == 1 else first.location.parent
        with explained(f"write {place}"):
            replace_together(self._folders, self._among)


def _undone(undo: Undo | None) -> bool:
    if undo is None:
        return False
    try:
        with explained("undo a write"):
            undo()
    except FaStRError as error:
        logger.warning("%s", error)
        return False
    return True
