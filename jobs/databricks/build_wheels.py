"""Builds the two wheels that a Databricks cluster installs: build_wheels.py FOLDER

Petastorm's own wheel requires pyspark. pip cannot see the runtime's, so it would install a second
one. The copy made here has the same code, without that one requirement.
"""

import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).absolute().parents[2]


def tool(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", *map(str, arguments)], check=True)


def build(folder: Path) -> list[Path]:
    """The wheels, in the order to install them."""
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pin = next(each for each in needs if each.startswith("petastorm=="))
    version = pin.partition("==")[2] + "+nospark"
    # From a copy, since setuptools would pack whatever an earlier build left behind.
    with tempfile.TemporaryDirectory() as source:
        shutil.copytree(ROOT / "fastr_spark", Path(source) / "fastr_spark")
        for name in ("pyproject.toml", "README.md"):
            shutil.copy(ROOT / name, source)
        tool("pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, source)
    with tempfile.TemporaryDirectory() as scratch:
        tool("pip", "download", "--quiet", "--no-deps", "--dest", scratch, pin)
        tool("wheel", "unpack", "--dest", scratch, *Path(scratch).glob("*.whl"))
        (info,) = Path(scratch).glob("*/*.dist-info")
        text = re.sub(r"Requires-Dist: pyspark\b.*\n", "", (info / "METADATA").read_text())
        (info / "METADATA").write_text(re.sub(r"(?m)^Version: .*", f"Version: {version}", text))
        info.rename(info.with_name(f"petastorm-{version}.dist-info"))
        tool("wheel", "pack", "--dest-dir", folder, info.parent)
    return [max(folder.glob(f"{name}-*.whl")) for name in ("petastorm", "fastr_spark")]


if __name__ == "__main__":
    print(*build(Path(sys.argv[1])), sep="\n")
