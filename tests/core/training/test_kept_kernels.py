import os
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
