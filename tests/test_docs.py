"""The code of the README, the manual and the docstrings runs, and the links lead somewhere."""

import doctest
import inspect
import pkgutil
import re
import runpy

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT
from operator_cases import GRIDS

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
                assert anchor in [
                    re.sub("[`,]", "", title.lower()).replace(" ", "-") for title in titles
                ]


def test_a_benchmark_replaces_its_own_tables_and_no_others():
    record, page = runpy.run_path(ROOT / "benchmarks/record.py"), (ROOT / "docs/measurements.md")
    before, command = page.read_text("utf-8"), "benchmarks/domains.py eigenvalues"
    commands = [x for _, x in record["RECORD"].findall(before)]
    assert len(commands) == before.count("From `python")
    assert all((ROOT / x.split()[0]).exists() for x in commands)
    printed = "a note\n| a |\n| --- |\n| 1 |\n| b |\n| --- |\n| 2 |\n"
    head, tail = record["with_tables"](before, command, printed).split(
        "\n| a |\n| --- |\n| 1 |\n\n| b |\n| --- |\n| 2 |\n"
    )
    assert head.endswith(f"{command}`:\n")
    assert tail.startswith("\nData outside")
    assert before.startswith(head)
    assert before.endswith(tail)


def regridded(grid):
    problem = fp.EvolutionProblem(fp.FractionalLaplacian(grid, 0.5), np.zeros(grid.shape))
    return fp.solve(problem, 0.0, regrid=True)


FEATURES = {
    "`FractionalLaplacian`": lambda grid: fp.FractionalLaplacian(grid, 0.5),
    "`FractionalPLaplacian`": lambda grid: fp.FractionalPLaplacian(grid, 0.5, 3.0),
    "`NonlinearDiffusion`": lambda grid: fp.NonlinearDiffusion(
        fp.FractionalLaplacian(grid, 0.5), jnp.sinh
    ),
    "`TimeDependent`": lambda grid: fp.TimeDependent(
        lambda t: t * fp.FractionalLaplacian(grid, 0.5)
    ).assemble(),
    "`time_order`": lambda grid: fp.solve(
        fp.EvolutionProblem(fp.FractionalLaplacian(grid, 0.5), np.ones(grid.shape), time_order=0.5),
        1.0,
    ),
    "`Drift`": lambda grid: fp.Drift(grid, lambda *x: x),
    "`gradient`": lambda grid: grid.gradient(np.ones(grid.shape)),
    "`VariableOrder`": lambda grid: fp.VariableOrder(grid, 0.5),
    "s = 1": lambda grid: fp.FractionalLaplacian(grid, 1.0),
    "`Multiplier`": lambda grid: fp.Multiplier(grid, jnp.sqrt),
    "s > 1": lambda grid: fp.FractionalLaplacian(grid, 1.5),
    "`Jumps` on one axis": lambda grid: fp.Jumps(grid, 0.7, 0.5),
    "`exterior`": lambda grid: fp.FractionalLaplacian(grid, 0.5, exterior=1.0),
    "`regional`": lambda grid: fp.FractionalLaplacian(grid, 0.5, regional=True),
    "`regrid`": regridded,
}


@pytest.mark.parametrize("name", ["line", "radial", "log", "interval", "ball", "region", "ring"])
def test_the_table_of_what_works_where_is_true(name, coarse):
    def works(feature):
        try:
            FEATURES[feature](GRIDS[name])
        except (TypeError, ValueError):
            return "no"
        return "yes"

    table = re.search(r"^\| \| `Grid`.*?\n\n", PAGES[0].read_text("utf-8"), re.M | re.S)[0]
    head, _, *rows = (
        [x.strip() for x in row.split("|")[1:-1]] for row in table.strip().split("\n")
    )
    column = head.index(f"`{type(GRIDS[name]).__name__}`")
    stated = {feature: row[column] for row in rows for feature in row[0].split(", ")}
    assert stated == {feature: works(feature) for feature in FEATURES}


def test_the_version_is_the_same_wherever_it_stands():
    assert f"\nversion: {fp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {fp.__version__}\n" in (ROOT / "docs/changelog.md").read_text("utf-8")
