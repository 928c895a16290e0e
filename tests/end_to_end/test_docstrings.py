"""The reference: every public name is documented, its examples run, and its shapes are checked."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import bpdiff
from bpdiff import diffusion, metrics, nn, regularisers
from bpdiff.inverse.optimisers.quadratic import kernel_spectrum
from tests.support import ROOT

NAMES = {"bpdiff": bpdiff, "diffusion": diffusion, "metrics": metrics, "nn": nn}
NAMES |= {"jax": jax, "jnp": jnp, "nnx": nnx, "np": np}
PUBLIC = {
    f"{package.__name__}.{name}": item
    for package in (bpdiff, diffusion, metrics, nn, regularisers)
    for name in package.__all__
    if inspect.isclass(item := getattr(package, name)) or inspect.isfunction(item)
}


def test_every_public_name_has_a_docstring():
    assert [name for name, item in PUBLIC.items() if not item.__doc__] == []


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in (item.__doc__ or "")])
@pytest.mark.slow
def test_the_examples_of_a_public_name_run(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, dict(NAMES), name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_the_reference_lists_every_public_name():
    pages = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/reference/*.md"))
    listed = {line.removeprefix("::: ") for line in pages.splitlines()}
    assert [name for name in PUBLIC if name not in listed] == []


def test_a_wrong_shape_is_caught_while_the_tests_run():
    with pytest.raises(TypeError, match="kernel_spectrum"):
        kernel_spectrum(np.zeros((1, 4, 4)), 8)
