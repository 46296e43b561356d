"""Runs the README's example and the tutorials, and writes their output and pictures into the docs.

python -m docs.generate [readme] [TUTORIAL ...]

A tutorial is a script in `examples`, in the source format of a Databricks notebook.
"""

import argparse
import contextlib
import io
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

DOCS = Path(__file__).resolve().parent
README, EXAMPLES, FIGURES = DOCS.parent / "README.md", DOCS.parent / "examples", DOCS / "figures"
TUTORIALS = ("ratings", "forecast", "recommender", "analysis", "changes", "nightly")
HEADER, SEPARATOR, MAGIC = "# Databricks notebook source\n", "# COMMAND ----------", "# MAGIC"
EXAMPLE = re.compile(r"```python\n(?P<code>.*?)```\n\n```text\n(?P<output>.*?)```", re.DOTALL)
HOW_TO_RUN = """\
To run this page, use `python examples/{name}.py` after `pip install ".[spark,demo]"`. The file is
also a Databricks notebook, though we have not run it there. Before you import it,
[add the two wheels](../clusters.md#databricks) to the cluster, and then set `folder` to a volume.
"""


@dataclass(frozen=True)
class Cell:
    text: str
    is_code: bool

    @property
    def markdown(self) -> str:
        # A notebook shows the figure that ends a cell. A page shows the saved file.
        code = self.text.removesuffix("\nfigure")
        return f"```python\n{code}\n```" if self.is_code else self.text


def cells(name: str) -> Iterator[Cell]:
    """Without those that only a notebook runs, such as `%pip`."""
    source = (EXAMPLES / f"{name}.py").read_text(encoding="utf-8").removeprefix(HEADER)
    for text in map(str.strip, source.split(SEPARATOR)):
        if not text.startswith(MAGIC):
            yield Cell(text, is_code=True)
        elif text.startswith(f"{MAGIC} %md"):
            lines = (line.removeprefix(MAGIC).removeprefix(" ") for line in text.splitlines()[1:])
            yield Cell("\n".join(lines), is_code=False)


def run(code: str, scope: dict[str, Any]) -> tuple[str, list[Path]]:
    """What the code prints or warns of, and the pictures that it saves under the current folder."""

    def show(message: Warning | str, category: type[Warning], *where: object) -> None:
        print(f"{category.__name__}: {message}")

    here = Path.cwd()
    before = set(here.rglob("*.png"))
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        exec(code, scope)
    lines = printed.getvalue().replace(f"{here}/", "").rstrip().splitlines()
    return "\n".join(map(str.rstrip, lines)), sorted(set(here.rglob("*.png")) - before)


def write_tutorial(name: str) -> None:
    parts = [f"<!-- `make tutorials` writes this page from examples/{name}.py. -->"]
    scope: dict[str, Any] = {}
    for cell in cells(name):
        parts.append(cell.markdown)
        output, pictures = run(cell.text, scope) if cell.is_code else ("", [])
        if output:
            parts.append(f"```text\n{output}\n```")
        for picture in pictures:
            shutil.copy(picture, FIGURES)
            title = picture.stem.replace("-", " ").capitalize()
            parts.append(f"![{title}](../figures/{picture.name})")
    page = "\n\n".join(parts).replace("\n## ", f"\n{HOW_TO_RUN.format(name=name)}\n## ", 1)
    (DOCS / "tutorials" / f"{name}.md").write_text(page + "\n", encoding="utf-8")


def write_readme() -> None:
    text = README.read_text(encoding="utf-8")
    example = EXAMPLE.search(text)
    assert example, "The README has no Python block with a text block after it."
    output, pictures = run(example["code"], {})
    for picture in pictures:
        shutil.copy(picture, FIGURES)
    start, end = example.span("output")
    README.write_text(f"{text[:start]}{output}\n{text[end:]}", encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", default=["readme", *TUTORIALS])
    pages = parser.parse_args().pages
    # One folder for all, since Spark's JVM keeps the one that it started in.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in pages:
            if page == "readme":
                write_readme()
            else:
                write_tutorial(page)


if __name__ == "__main__":
    main()
