"""The shape of the package: its layers, its public names, and what it loads."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import dmsim

PACKAGE = Path(dmsim.__file__).parent
LAYERS = [
    *(
        "_errors",
        "_names",
        "_notes",
        "_text",
        "_summary",
        "_files",
        "_keys",
        "linear",
        "margins",
        "requirements",
        "modeling",
        "simulation",
        "validation",
    ),
    *("adapters", "batched", "results", "campaign", "tuning", "report", "cli"),
]
HEAVY = "numpy scipy control casadi xarray pandas dask distributed matplotlib plotly pydantic"


def modules_used(file):
    """Every module that a file imports, or reaches through a public name."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield node.module
            names = [alias.name for alias in node.names] if node.module == "dmsim" else []
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "dmsim":
            names = [node.attr]
        yield from (f"dmsim.{dmsim._HOMES.get(name, name)}" for name in names)


def layer_of(file):
    return file.relative_to(PACKAGE).parts[0].removesuffix(".py")


def test_every_file_belongs_to_a_layer():
    assert set(map(layer_of, PACKAGE.rglob("*.py"))) == {*LAYERS, "__init__", "__main__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    later = (*(f"dmsim.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]), "slycot")
    for file in PACKAGE.rglob("*.py"):
        if layer_of(file) == layer:
            assert not [name for name in modules_used(file) if name.startswith(later)], file


def test_the_tests_folders_mirror_the_package():
    tests = Path(__file__).parent
    for file in tests.rglob("test_*.py"):
        assert (PACKAGE / file.parent.relative_to(tests)).is_dir(), file


def loaded_by(code):
    script = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stderr.split())


@pytest.mark.parametrize(
    "code", ["import dmsim", "sys.argv[1:] = ['--help']; import dmsim.cli; dmsim.cli.main()"]
)
def test_starting_loads_no_heavy_library(code):
    assert not loaded_by(code) & set(HEAVY.split())


def test_a_worker_loads_nothing_for_storing_or_drawing():
    loaded = loaded_by("import dmsim.campaign.execution.worker, dmsim.campaign.stages.batch")
    assert "casadi" in loaded and not loaded & {"xarray", "pandas", "matplotlib", "control"}


def test_every_public_name_has_a_docstring():
    for name in dmsim.__all__:
        value = getattr(dmsim, name)
        members = vars(value).items() if isinstance(value, type) else ()
        public = [member for key, member in members if not key.startswith("_")]
        for each in [value, *(m for m in public if callable(m) or isinstance(m, property))]:
            assert each.__doc__ and not each.__doc__.startswith(f"{name}("), (name, each)
    assert not hasattr(dmsim, "disk_margins")
