"""Imports point one way."""

import re
import subprocess
import sys

import pytest

from tests.support import ROOT

BELOW = {"physics": set(), "media": set(), "diffusion": set(), "metrics": set(), "nets": {"physics"}}
BELOW["plots"] = {"physics", "metrics"}
BELOW["data"] = {"physics", "media"}
BELOW["inversion"] = {"physics", "metrics"}
for layer in ("models", "training", "experiments", "cli"):
    BELOW[layer] = set(BELOW)


@pytest.mark.parametrize("package", sorted(path.parent.name for path in ROOT.glob("bpdiff/*/__init__.py")))
def test_a_package_imports_only_those_below_it(package):
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "bpdiff" / package).glob("*.py"))
    imported = set(re.findall(r"(?:from|import) bpdiff\.(\w+)", source)) & set(BELOW)
    assert imported <= BELOW[package] | {package}


def test_importing_changes_no_global_state():
    program = (
        "import os, sys, jax; before = dict(jax.config.values), dict(os.environ); from bpdiff import *;"
        "assert before == (dict(jax.config.values), dict(os.environ)); assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
