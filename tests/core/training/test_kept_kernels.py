import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import fastr_spark

RUN = """
import numpy as np
from fastr_spark import kernels
places = np.empty(3, np.int64)
kernels.claim_positions(np.array([1, 0, 1], np.int32), np.array([0, 1]), places)
print(".zip" in kernels.__file__, places, len(kernels.claim_positions.stats.cache_hits))
"""


def test_a_zipped_package_keeps_its_kernels_until_any_of_them_changes(tmp_path):
    def run(added):
        root = Path(fastr_spark.__file__).parent
        with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
            for file in root.rglob("*.py"):
                text = file.read_text() + added * (file.name == "lanes.py")
                archive.writestr(str(file.relative_to(root.parent)), text)
        places = {"PYTHONPATH": tmp_path / "package.zip", "XDG_CACHE_HOME": tmp_path / "cache"}
        return subprocess.check_output(
            [sys.executable, "-c", RUN], cwd=tmp_path, env=os.environ | places, text=True
        ).strip()

    assert [run(added) for added in ("", "", "# changed")] == [
        f"True [1 0 2] {hits}" for hits in (0, 1, 0)
    ]
    # The kept files may lie in a package that its user zips.
    zipfile.main(["-c", str(tmp_path / "kept.zip"), str(tmp_path / "cache")])
    assert any(name.endswith(".txt") for name in zipfile.ZipFile(tmp_path / "kept.zip").namelist())


def test_kernels_are_found_from_a_new_path_and_a_cut_file_costs_one_compilation(tmp_path):
    def hits(job):
        package = Path(fastr_spark.__file__).parent
        shutil.copytree(package, tmp_path / job / "fastr_spark", ignore=lambda *_: ["__pycache__"])
        places = {"PYTHONPATH": tmp_path / job, "XDG_CACHE_HOME": tmp_path / "cache"}
        said = subprocess.check_output(
            [sys.executable, "-c", RUN], cwd=tmp_path, env=os.environ | places, text=True
        )
        assert "[1 0 2]" in said
        return int(said.split()[-1])

    assert (hits("first"), hits("second")) == (0, 1)
    for pattern in ("*.nbi", "*.nbc"):
        (file,) = (tmp_path / "cache").rglob(pattern)
        file.write_bytes(file.read_bytes()[:200])
        assert hits(f"cut{pattern[1:]}") == 0
    assert hits("last") == 1
