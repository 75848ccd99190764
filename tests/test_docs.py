"""The code of the README, the manual and the docstrings runs, and the links lead somewhere."""

import doctest
import inspect
import pkgutil
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT

import fracpde as fp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENTRIES = re.findall(
    r"^::: fracpde\.(\S+)(?:\n +options:\n +members: \[(.*)\])?",
    (ROOT / "docs/reference.md").read_text("utf-8"),
    re.MULTILINE,
)
PUBLIC = [name for name in fp.__all__ if name != "reference"]
PUBLIC += [f"{part}.{name}" for part in ("reference", "plot") for name in getattr(fp, part).__all__]


def resolve(name):
    return pkgutil.resolve_name(f"fracpde.{name}")


MEMBERS = [f"{name}.{member}" for name, listed in ENTRIES for member in re.findall(r"\w+", listed)]
METHODS = [name for name in MEMBERS if inspect.isfunction(resolve(name))]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_the_code_runs(page):
    exec(compile(code_of(page), page.name, "exec"), {})


@pytest.mark.parametrize("name", PUBLIC + METHODS)
def test_a_public_name_has_an_example_that_holds(name):
    names = {"fp": fp, "jax": jax, "jnp": jnp, "np": np}
    example = doctest.DocTestParser().get_doctest(resolve(name).__doc__, names, name, None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert tried > failed == 0


def test_the_reference_has_every_public_name():
    assert set(PUBLIC) <= {name for name, _ in ENTRIES}


def test_the_gallery_has_every_example():
    gallery = (ROOT / "docs/gallery.md").read_text("utf-8")
    for script in (ROOT / "examples").glob("*.py"):
        assert f"(../examples/{script.name})" in gallery


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text("utf-8")
        ):
            assert (page.parent / target).exists(), (page.name, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
                assert anchor in [title.lower().replace(" ", "-").strip("`") for title in titles]
