"""A write is stopped before each of its steps in turn, and a reader must find a whole result."""

import json
import os
import uuid
from functools import partial
from itertools import count

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from fastr_spark import FaStRModel
from fastr_spark.storage import folders, models
from fastr_spark.storage.fitted import Face
from fastr_spark.storage.locations import Location

NAMES = ["curves", "levels"]
SAMPLE = Location.of(os.path.join(os.path.dirname(__file__), "..", "stored", "v1", "model"))


class Killed(BaseException):
    pass


class FlatStore(MemoryFileSystem):
    """Like flat Azure storage, it cannot rename."""

    protocol = "flat"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("flat://"))

    def mv(self, *paths, **options):
        raise NotImplementedError


fsspec.register_implementation("flat", FlatStore, clobber=True)


def killed_at(step, write):
    """Whether it was. From that step on nothing changes, so no clean-up runs either. A file that
    is being written is left half done, as on HDFS."""
    steps = count()

    def guarded(original, tears=False):
        def call(*arguments, **options):
            number = next(steps)
            if number == step and tears:
                original(arguments[0], arguments[1][:5])
            if number >= step:
                raise Killed
            return original(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Location, "_write", guarded(Location._write, tears=True))
        for owner, name in ((Location, "remove"), (Location, "copy_to"), (Location, "move_to"),
                            (os, "replace"), (folders, "_put")):  # fmt: skip
            patch.setattr(owner, name, guarded(getattr(owner, name)))
        try:
            write()
        except Killed:
            return True
    return False


@pytest.fixture(params=["disk", "disk without exchange", "flat store"])
def place(request, tmp_path, monkeypatch):
    if request.param == "disk without exchange":
        monkeypatch.setattr(folders, "_exchange", lambda one, other: False)
    flat = request.param == "flat store"
    return Location.of(f"flat://bucket/{uuid.uuid4().hex}" if flat else tmp_path)


def test_a_published_file_survives_two_killed_writers_in_a_row(place):
    for first in range(4):
        for second in range(5):
            file = place / f"{first}-{second}.json"
            file.publish(json.dumps({"version": 0}))
            killed_at(first, partial(file.publish, json.dumps({"version": 1})))
            between = file.read_json()["version"]
            killed_at(second, partial(file.publish, json.dumps({"version": 2})))
            assert file.read_json()["version"] in (between, 2)


def write_tables(root, version, append=False):
    def write(folder):
        for name in ("_SUCCESS", f"part-0-{version}", f"part-1-{version}"):
            (folder / name)._write(b"some rows")

    folders.replace_folders(root, dict.fromkeys(NAMES, write), appended=NAMES if append else [])


def versions(listing):
    """Those of the parts, which every table must have alike."""
    found = {tuple(sorted(f[-1] for f in files if f[0] == "p")) for files in listing.values()}
    assert len(found) == 1
    return "".join(found.pop())


@pytest.mark.parametrize("append", [False, True])
def test_effects_are_whole_at_every_step(place, append):
    exchanges = place.is_local and folders._can_exchange(place)
    for step in count():
        root = place / str(step) / "effects"
        write_tables(root, "a")
        was_killed = killed_at(step, partial(write_tables, root, "b", append))
        found = versions(folders.whole_files(root, NAMES))
        assert found in ("aa", "aabb" if append else "bb")
        if exchanges:  # There, so is what any other program lists.
            assert versions({name: (root / name).children() for name in NAMES}) == found
        write_tables(root, "c", append=True)
        assert versions({name: (root / name).children() for name in NAMES}) == found + "cc"
        assert list(root.children()) == NAMES and list(root.parent.children()) == ["effects"]
        if not was_killed:
            break
    assert step > 6 and "b" in found


def test_an_emptied_scratch_folder_of_sparks_that_lingers_is_passed_over(place):
    def write(folder):
        (folder / "part-0-a")._write(b"some rows")
        filesystem, path = (folder / "_temporary" / "0")._resolved()
        filesystem.create_dir(path)

    for _ in range(2):
        folders.replace_folders(place, dict.fromkeys(NAMES, write), appended=[])
    assert folders.whole_files(place, NAMES) == {name: ["part-0-a"] for name in NAMES}


def test_other_files_beside_the_effects_stay(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for version in "ab":
        write_tables(Location.of(tmp_path), version)
    assert sorted(os.listdir(tmp_path)) == [*NAMES, "notes.txt"]
    assert versions({name: os.listdir(tmp_path / name) for name in NAMES}) == "bb"


@pytest.mark.parametrize("is_new", [False, True])
def test_a_model_is_whole_at_every_step(place, is_new, monkeypatch):
    """Copies stand in for Spark's writes, which all go to a folder that no reader knows yet."""
    fitted, face = models.load(SAMPLE)
    spark = type("Spark", (), {"version": "4"})

    def write_data(spark, fitted, data):
        sizes = (SAMPLE / models.MANIFEST).read_json()["files"]
        for name in sizes:
            (fitted.folder / name).copy_to(data / name)
        return sizes

    monkeypatch.setattr(models, "_write_data", write_data)
    for step in count():
        path = place / str(step)

        def save(uid, path=path):
            models.save(spark, fitted, Face(uid, face.params), path, overwrite=True)

        if not is_new:
            save("old")
        was_killed = killed_at(step, partial(save, "new"))
        if not (is_new and was_killed):
            assert FaStRModel.load(str(path)).uid in ("old", "new")[not was_killed :]
        save("later")
        assert FaStRModel.load(str(path)).uid == "later"
        if not was_killed:
            break
    assert step > 2
