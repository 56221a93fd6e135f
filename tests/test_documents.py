"""Run the code of the README, the manual, the examples and the docstrings.

A `python` block runs in its page's namespace and an `sh` block in a shell. A `console` block
installs or benchmarks, and `.ci/run` runs those that install. PyTorch is no dependency.
"""

import doctest
import importlib
import importlib.util
import inspect
import os
import re
import subprocess
import sys
import sysconfig
import types

import pytest

import branchinfo as bi
from locations import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
RUN = [page for page in PAGES if re.search(r"^```(python|sh)$", page.read_text(), re.MULTILINE)]
#: The programs in the manuals of the releases, which must keep working. Never edit them.
RELEASED = sorted((ROOT / "tests" / "data").glob("*_manual/*.md"))
WITH_DOCTESTS = [
    path
    for folder in ("branchinfo", "adapters")
    for path in sorted((ROOT / folder).rglob("*.py"))
    if ">>>" in path.read_text()
]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)


def succeeds(*command):
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def distinct(pages):
    """One page for each sequence of programs, as many have not changed since a release."""
    by_programs = {}
    for page in pages:
        blocks = BLOCK.findall(page.read_text())
        by_programs.setdefault(tuple(b for b in blocks if b[0] in ("python", "sh")), page)
    return list(by_programs.values())


@pytest.mark.parametrize(
    "page", distinct(RUN + RELEASED), ids=lambda page: f"{page.parent.name}/{page.name}"
)
def test_code_blocks(page, scratch, monkeypatch):
    main = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", main)
    for language, code in BLOCK.findall(page.read_text()):
        assert language in ("python", "sh", "console", "text", "toml", "json", "{toctree}")
        if language == "python":
            program = compile(code, page.name, "exec")
            if "import torch" not in code or importlib.util.find_spec("torch"):
                exec(program, vars(main))
        elif language == "sh":
            succeeds("bash", "-ec", code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", BLOCK.sub("", page.read_text()))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    "example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_examples(example, scratch):
    succeeds(sys.executable, example)


@pytest.mark.parametrize("path", WITH_DOCTESTS, ids=lambda path: path.stem)
def test_docstrings(path, scratch):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    name = name.removeprefix("adapters.")
    outcome = doctest.testmod(importlib.import_module(name))
    assert outcome.attempted
    assert not outcome.failed


def test_the_reference_has_every_public_name_with_its_parameters_and_an_example():
    page = (ROOT / "docs" / "reference.rst").read_text()
    listed = re.findall(r"^\.\. auto(?:class|function|exception):: (\S+)", page, re.MULTILINE)
    assert {name for name in bi.__all__ if f"branchinfo.{name}" not in listed} == {
        "hookimpl",
        "problems",
    }
    for path in listed:
        module, _, name = path.rpartition(".")
        thing = getattr(importlib.import_module(module), name)
        text = inspect.getdoc(thing)
        assert ">>>" in text or module.endswith("hookspecs"), path
        for parameter in inspect.signature(thing).parameters if inspect.isfunction(thing) else ():
            assert re.search(rf"\b{parameter}\b", text.partition("Parameters")[2]), (
                path,
                parameter,
            )
