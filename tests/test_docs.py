"""The README, the tutorials, the site and the docstrings."""

import inspect
import os
import pydoc
import re
import shutil
import subprocess
import sys

import pytest

import fastr_spark
from docs.generate import DOCS, EXAMPLE, EXAMPLES, HEADER, HOW_TO_RUN, README, TUTORIALS, cells
from fastr_spark import FaStR, simulate
from fastr_spark.reporting.diagnostics import Finding, Findings
from fastr_spark.reporting.summary import Summary

NUMBER = r"-?\d+\.\d+"


def as_a_user(arguments, folder):
    """A new Python, without the settings that other tests give Spark."""
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("SPARK_", "PYSPARK_"))}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=plain, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.ci
def test_the_readmes_example_prints_what_it_shows_and_no_warning(tmp_path):
    text = README.read_text()
    example = EXAMPLE.search(text)
    assert text.count("```python") == 1
    done = as_a_user(["-c", example["code"]], tmp_path)
    printed, shown = (re.sub(NUMBER, "", each).split() for each in (done.stdout, example["output"]))
    assert printed == shown
    printed, shown = (
        list(map(float, re.findall(NUMBER, each))) for each in (done.stdout, example["output"])
    )
    assert printed == pytest.approx(shown, abs=0.011)  # A last digit may round the other way.
    assert [line for line in done.stderr.splitlines() if not re.match("Fitting|sweep", line)] == []
    assert (tmp_path / "cities.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.ci
def test_the_estimators_in_the_readmes_table_fit(spark):
    rows = simulate.movies(users=30, items=20).spark(spark, 2_000)
    rows = rows.selectExpr(
        *("user", "item", "ts", "y as rating", "y as sales", "y > 3.5 as use", "ts / 1e9 as age"),
        *("row % 2 = 0 as urban", "user as district", "row % 10 as store"),
        "date_add('2024-01-01', cast(row / 10 as int)) as day",
    )
    snippets = re.findall(r"\| `(FaStR\w*\(.*\))` \|", README.read_text())
    assert len(snippets) == 4
    names = {name: getattr(fastr_spark, name) for name in fastr_spark.__all__}
    for snippet in snippets:
        model = eval(snippet.replace("\\|", "|"), names).fit(rows)
        assert model.transform(rows).where("prediction is not null").count() == 2_000


@pytest.mark.parametrize("name", TUTORIALS)
def test_a_tutorials_page_has_its_scripts_cells(name):
    assert (EXAMPLES / f"{name}.py").read_text().startswith(HEADER)
    page = (DOCS / "tutorials" / f"{name}.md").read_text()
    written = re.sub(r"(?s)```text\n.*?\n```\n\n|!\[.*?\.png\)\n\n", "", page)
    expected = "\n\n".join(cell.markdown for cell in cells(name))
    written = written.replace(HOW_TO_RUN.format(name=name) + "\n", "").partition("-->")[2]
    assert written.strip() == expected, "Run `make tutorials`."


@pytest.mark.slow
@pytest.mark.parametrize("name", TUTORIALS)
def test_a_tutorial_runs_as_a_script(name, tmp_path):
    done = as_a_user([EXAMPLES / f"{name}.py"], tmp_path)
    page = (DOCS / "tutorials" / f"{name}.md").read_text()
    assert {each.name for each in tmp_path.rglob("*.png")} == set(
        re.findall(r"figures/(.*)\)", page)
    )
    codes = [re.findall(r"exit code (\d+)$", each, re.MULTILINE) for each in (done.stdout, page)]
    assert codes[0] == codes[1]


@pytest.mark.slow
def test_the_site_fails_on_each_kind_of_broken_link(tmp_path):
    shutil.copytree(DOCS, tmp_path / "docs")
    broken = "[a](docs/nowhere.md) [b](docs/formula.md#no-heading) ![c](docs/figures/none.png)"
    (tmp_path / "README.md").write_text(f"{README.read_text()}\n{broken}\n")
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", "docs", "site"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode and done.stderr.count("WARNING") == 3, done.stderr
    assert all(each in done.stderr for each in ("nowhere", "no-heading", "none.png"))


def public_names():
    owners = [getattr(fastr_spark, name) for name in fastr_spark.__all__]
    owners += [Summary, Findings, Finding]
    owners += [
        each
        for name, each in vars(simulate).items()
        if name[0] != "_" and is_ours(each, "fastr_spark.simulate")
    ]
    for owner in owners:
        yield owner.__name__, owner
        for parent in filter(is_ours, getattr(owner, "__mro__", ())):
            for name, member in vars(parent).items():
                if name[0] != "_":
                    yield f"{owner.__name__}.{name}", getattr(member, "__func__", member)


def is_ours(member, home="fastr_spark."):
    is_code = inspect.isclass(member) or inspect.isfunction(member)
    return is_code and member.__module__.startswith(home)


def test_every_public_name_and_param_has_a_sentence_in_help():
    names = dict(public_names())
    assert {"FaStRModel.forecast", "FaStR.setSeCol", "FaStR.seCol", "movies"} < names.keys()
    assert [name for name, each in names.items() if len((each.__doc__ or "").split()) < 6] == []
    page = pydoc.render_doc(FaStR, renderer=pydoc.plaintext)
    assert all(getattr(FaStR, name).doc in page for name in FaStR._DECLARED)


def test_the_summarys_docstring_lists_each_of_its_attributes(ratings_model):
    listed = re.findall(r"^    (\w+): ", inspect.getdoc(Summary), re.MULTILINE)
    assert set(listed) == {name for name in vars(ratings_model.summary) if name[0] != "_"}
