"""Imports point one way, and each package keeps to its job."""

import ast
import graphlib
import re
import subprocess
import sys

import pytest

from tests.support import ROOT

BELOW = {"physics": set(), "media": set(), "metrics": {"media"}, "nn": {"physics"}, "plots": {"physics", "metrics"}}
BELOW["inverse"] = {"physics", "metrics", "plots"}
BELOW["diffusion"] = {"inverse"}
BELOW["io"] = {"physics", "media", "inverse", "plots"}
for layer in ("methods", "models", "training", "experiments", "cli"):
    BELOW[layer] = set(BELOW)


def sources(package=""):
    return {path: path.read_text(encoding="utf-8") for path in (ROOT / "bpdiff" / package).rglob("*.py")}


def imported_by(package):
    text = "".join(sources(package).values())
    by_name = re.findall(r"\w+", " ".join(re.findall(r"from bpdiff import (.*)", text)))
    return {*re.findall(r"(?:from|import) bpdiff\.(\w+)", text), *by_name}


@pytest.mark.parametrize("package", sorted(path.parent.name for path in ROOT.glob("bpdiff/*/__init__.py")))
def test_a_package_imports_only_those_below_it(package):
    assert imported_by(package) & set(BELOW) <= BELOW[package] | {package}


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions count too, and so do those for type checkers."""
    named = {".".join(path.relative_to(ROOT).with_suffix("").parts): text for path, text in sources().items()}
    graph = {}
    for module, text in named.items():
        imports = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.ImportFrom)]
        wanted = {name for node in imports for one in node.names for name in (node.module, f"{node.module}.{one.name}")}
        graph[module] = wanted & set(named)
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("bpdiff.physics.forward") < order.index("bpdiff.inverse.invert")


def test_the_optimisers_know_nothing_of_the_choice_among_hypotheses():
    optimisers = sources("inverse/optimisers")
    assert optimisers and [path for path, text in optimisers.items() if "inverse.selection" in text] == []


def test_an_inversion_writes_no_file():
    assert "physics" in (imported := imported_by("inverse")) and "files" not in imported


@pytest.mark.parametrize("package", ["models", "training", "experiments", "cli"])
def test_nothing_above_the_methods_imports_one_or_asks_which_it_has(package):
    kinds = "GaussNewtonDiffusion|DiffusionPrior|BackProjectionDiffusion|Regression|AdjointFlow"
    asking = rf"import [^\n]*({kinds})|bpdiff\.methods\.(gauss_newton|prior\.method)"
    assert [path for path, text in sources(package).items() if re.search(asking, text)] == []


def test_only_the_migrations_know_of_older_formats():
    assert [path.name for path, text in sources().items() if re.search(r"version <=? \d", text)] == ["migrations.py"]


def test_no_module_reads_anothers_underscore_names():
    for path, text in sources().items():
        nodes = list(ast.walk(ast.parse(text)))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        read = {node.attr for node in attributes if ast.unparse(node.value) not in ("self", "cls")} - own
        read |= {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
        standard = {"_replace", "_asdict", "_fields", "_exit"}  # of named tuples, and of os
        assert {name for name in read if re.match("_[^_]", name)} <= standard, path


def test_importing_changes_no_global_state():
    program = (
        "import os, sys, jax; before = dict(jax.config.values), dict(os.environ); from bpdiff import *;"
        "assert before == (dict(jax.config.values), dict(os.environ)); assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
