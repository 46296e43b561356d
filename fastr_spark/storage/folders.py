"""Replacing folders of part files, so that a reader finds the old ones or the new ones.

A disk that can exchange two folders in one step does that. Anywhere else the files move one by
one, and meanwhile a small note lists those that make up a whole set; `whole_files` follows it.
"""

import ctypes
import hashlib
import json
import os
import shutil
import sys
import uuid
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from types import MappingProxyType

from fastr_spark.storage.locations import Location

_Listing = dict[str, list[str]]
_CURRENT_FOLDER, _EXCHANGE = -100, 2
# A killed write of an earlier release is found by a tag of the seven tables that it had.
_TAGGED_NAMES = 7


def replace_folders(
    root: Location,
    writers: Mapping[str, Callable[[Location], None]],
    *,
    appended: Collection[str],
    among: Sequence[str] = (),
    dropped: Mapping[str, Collection[str]] = MappingProxyType({}),
) -> None:
    """Fill `root/name` by each writer, which gets a new folder. One process may write at a time.

    The folders named in `appended` keep their old files too, but for the `dropped` ones. `among`
    names the set of folders that are read together, if these are only some of them.
    """
    names, among = list(writers), among or list(writers)
    remove_strays(root, among)
    prefix = f"_draft-{_tag(root, among)}-"
    for folder in (root, root.parent) if root.is_local else (root,):
        with suppress(OSError):
            for name in folder.children():
                if name.startswith(prefix):
                    (folder / name).remove()
    as_one = len(names) > 1 and _is_exchangeable(root, names)
    draft = (root.parent if as_one else root) / (prefix + uuid.uuid4().hex)
    try:
        for name, write in writers.items():
            write(draft / name)
        new = _listing(draft, names)
        old = _listing(root, appended)
        kept = {name: set(files) - set(dropped.get(name, ())) for name, files in old.items()}
        if root.is_local and _can_exchange(draft):
            for name, files in kept.items():
                for file in files - set(new[name]):
                    (root / name / file).copy_to(draft / name / file)
            if as_one and _is_exchangeable(root, names):
                _put(draft.path, root.path)
            else:
                for name in names:
                    _put((draft / name).path, (root / name).path)
        else:
            _move_files(draft, root, new, kept, among)
    finally:
        draft.remove()


def whole_files(root: Location, names: Sequence[str]) -> _Listing:
    """The files of each folder, all from one finished write."""
    previous = None
    for _ in range(20):
        with suppress(OSError, ValueError):
            changing = dict(_note(root, names).read_json()["whole"])
            return _listing(root, [name for name in names if name not in changing]) | changing
        listing = _listing(root, names)
        if listing == previous:
            return listing
        previous = listing
    raise OSError(f"{root} keeps changing.")


def _tag(root: Location, names: Sequence[str]) -> str:
    tagged = sorted(names[:_TAGGED_NAMES])
    return hashlib.sha256(repr((root.name, tagged)).encode()).hexdigest()[:8]


def _note(root: Location, names: Sequence[str]) -> Location:
    return root / f"_replacing-{_tag(root, names)}.json"


def _listing(root: Location, names: Iterable[str]) -> _Listing:
    """On some stores Spark's scratch folder lingers after it was emptied."""
    return {
        name: [each for each in (root / name).children() if each != "_temporary"] for name in names
    }


def _move_files(
    draft: Location,
    root: Location,
    new: _Listing,
    kept: Mapping[str, set[str]],
    among: Sequence[str],
) -> None:
    old, note = _listing(root, new), _note(root, among)
    added = {name: sorted(set(new[name]) - set(old[name])) for name in new}
    note.publish(json.dumps({"whole": old, "stray": added}))
    for name, files in added.items():
        for file in files:
            (draft / name / file).move_to(root / name / file)
    gone = {n: sorted(set(old[n]) - set(new[n]) - kept.get(n, set())) for n in new}
    whole = {name: sorted({*old[name], *new[name]} - set(gone[name])) for name in new}
    note.publish(json.dumps({"whole": whole, "stray": gone}))
    remove_strays(root, among)


def remove_strays(root: Location, names: Sequence[str]) -> None:
    """Finish a replacement, or undo one that was killed before its new files were all there."""
    note = _note(root, names)
    strays: _Listing = {}
    with suppress(ValueError):  # Killed while it wrote the first note: nothing has moved.
        strays = note.read_json()["stray"] if note.is_published() else {}
    for name, files in _listing(root, set(names) & set(strays)).items():
        for file in set(files) & set(strays[name]):
            (root / name / file).remove()
            if (root / name / file).exists():
                raise OSError(f"Cannot remove {root / name / file}.")
    note.withdraw()


def _is_exchangeable(root: Location, names: Sequence[str]) -> bool:
    """Whether `root` itself can be replaced: it is a plain folder that holds nothing else."""
    if not root.is_local or not os.access(root.parent.path or "/", os.W_OK):
        return root.is_local and not root.parent.exists()
    if not os.path.lexists(root.path):
        return True
    special = os.path.ismount(root.path) or os.path.samefile(root.path, os.curdir)
    linked = any(os.path.islink(each.path) for each in (root, *(root / name for name in names)))
    return not (special or linked) and set(root.children()) <= set(names)


def _can_exchange(draft: Location) -> bool:
    one, other = (draft / "_one").path, (draft / "_other").path
    for path in (one, other):
        os.makedirs(path)
    try:
        return _exchange(one, other)
    finally:
        for path in (one, other):
            os.rmdir(path)


def _put(new: str, target: str) -> None:
    target = os.path.realpath(target)
    if not os.path.exists(target):
        os.makedirs(os.path.dirname(target), exist_ok=True)
        os.rename(new, target)
        return
    with suppress(OSError):
        shutil.copymode(target, new)
    if not _exchange(new, target):
        raise OSError(f"Cannot replace {target}: {os.strerror(ctypes.get_errno())}.")


def _exchange(one: str, other: str) -> bool:
    """Swap two paths in one step. Python's `os` has no call for it."""
    library, first, second = ctypes.CDLL(None, use_errno=True), *map(os.fsencode, (one, other))
    with suppress(AttributeError):
        if sys.platform == "darwin":
            return not library.renamex_np(first, second, _EXCHANGE)
        return not library.renameat2(_CURRENT_FOLDER, first, _CURRENT_FOLDER, second, _EXCHANGE)
    return False
