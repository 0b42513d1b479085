"""The examples of the manual and the docstrings, and the notebooks, run as written in a folder of their own."""

import dataclasses
import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

import jaxmals as jm
from jaxmals.estimation.results.diagnostics import Diagnostics, ModelDiagnostics, OutputDiagnostics
from tests import pages
from tests.pages import PAGES, ROOT

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jm, jm.algebra, jm.bench, jm.examples, jm.online, jm.plots)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
DOCSTRINGS = """
import doctest, importlib, pkgutil, jaxmals
from tests import pages
names = pages.run(pages.ROOT / "docs" / "api.md")
modules = [importlib.import_module(found.name) for found in pkgutil.walk_packages(jaxmals.__path__, "jaxmals.")]
results = [doctest.testmod(module, globs=names, optionflags=doctest.ELLIPSIS) for module in modules]
written = sum(open(module.__file__, encoding="utf-8").read().count(">>> ") for module in modules)
assert sum(result.attempted for result in results) == written > 0
assert not any(result.failed for result in results)
"""


def named(page):
    return page.relative_to(ROOT).as_posix()


def commands(page):
    blocks = re.findall(r"^```sh\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    lines = [line for block in blocks for line in block.splitlines()]
    return [shlex.split(line, comments=True) for line in lines if line.startswith("jaxmals ")]


def python(*arguments, folder):
    settings = {"MPLBACKEND": "agg", "JAXMALS_CACHE": "on", "JAXMALS_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-W", "error::UserWarning", *arguments]
    done = subprocess.run(command, cwd=folder, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.docs
@pytest.mark.parametrize("page", [page for page in PAGES if pages.examples(page) or commands(page)], ids=named)
def test_examples(page, tmp_path):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    for command in commands(page):
        python("-m", *command, folder=tmp_path)
    python(pages.__file__, page, folder=tmp_path)
    for figure in tmp_path.glob("*.png"):
        assert f"figures/{figure.name})" in page.read_text(encoding="utf-8")
        if folder := os.environ.get("JAXMALS_FIGURES"):
            shutil.copy(figure, folder)


@pytest.mark.docs
def test_docstrings(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    python("-c", DOCSTRINGS, folder=tmp_path)


@pytest.mark.docs
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path, monkeypatch, tmp_path):
    import nbclient
    import nbformat

    monkeypatch.setenv("JAXMALS_QUICK", "1")
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("ResultWarning" in output.get("text", "") for output in outputs)


def test_shown_output_must_be_what_is_printed():
    printed = ["ok", "x1   0.501   [1e-05, 2]", "end"]
    assert pages.shows(["...", "x1 0.5 [2e-05, 2]", "..."], printed)
    for wrong in (["ok"], ["...", "x1 0.6 [1e-05, 2]", "..."], ["...", "x2 0.5 [1e-05, 2]", "..."]):
        assert not pages.shows(wrong, printed)


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_public_name_is_listed_and_described():
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    described = [line for page in PAGES for line in page.read_text(encoding="utf-8").splitlines()]
    for name, thing in PUBLIC.items():
        assert thing.__doc__, name
        assert f"`{name.removeprefix('jaxmals.')}`" in listed
        assert f"::: {name}" in described


def test_every_field_of_a_result_is_described():
    results = jm.Estimate, jm.OutputEstimate, jm.ModelEstimate, jm.Regulator, jm.Moments, jm.Prediction
    for kind in (*results, Diagnostics, OutputDiagnostics, ModelDiagnostics):
        bases = (*kind.__mro__, jm.Estimate) if kind is jm.OutputEstimate else kind.__mro__
        text = "".join(base.__doc__ or "" for base in bases)
        for field in dataclasses.fields(kind):
            assert field.name.startswith("_") or f"  {field.name}: " in text, (kind, field.name)
