"""Small set-ups and command runners that several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import h5py
import jax
import numpy as np

import bpdiff
from bpdiff.cli import main
from bpdiff.inverse.fit import Fit
from bpdiff.inverse.instrument import Instrument
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.methods.sampling import Draw

ROOT = Path(__file__).parents[1]
QUICK_COMPILE = "--xla_backend_optimization_level=0"
SMALL_RING = bpdiff.Acquisition(grid_size=16, frequencies=(0.5, 1, 2))


def overrides(**sections):
    return [
        f"--config.{section}.{name}={value}" for section, fields in sections.items() for name, value in fields.items()
    ]


TINY = [
    "--config=squares",
    *overrides(
        acquisition={"grid_size": 16, "frequencies": (0.5, 1, 2)},
        data={"num_train": 40, "num_validation": 2, "num_test": 5},
        model={"width": 16, "depth": 1},
        train={"num_steps": 60, "batch_size": 4, "checkpoint_every": 10, "log_every": 5, "augment": True},
    ),
]


def batch_of_step(pairs, step):
    """The conditions and media that a step learns from."""
    return jax.device_get(jax.jit(pairs.varied)(*pairs.batch(step, slice(None)), jax.random.key(step)))


def relative_error(value, truth):
    return np.linalg.norm(np.asarray(value) - truth) / np.linalg.norm(truth)


def command(*words):
    assert main([str(word) for word in words]) == 0


def start(*words, cwd=None, **environment):
    """A command in a process of its own. Tiny models compile for longer than they run, so XLA does not optimise."""
    command = [sys.executable, "-m", "bpdiff", *map(str, words)]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, cwd=cwd, env=os.environ | {"XLA_FLAGS": QUICK_COMPILE} | environment, **options)


def finish(process, status=0):
    try:
        output = process.communicate(timeout=600)[0]
    finally:
        process.kill()
    assert process.returncode == status, output
    return output


def run(*words, status=0, **options):
    return finish(start(*words, **options), status)


def datasets(path):
    """Every array of an HDF5 file, read with plain h5py."""
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: found.update({name: item[()]}) if isinstance(item, h5py.Dataset) else None)
    return found


def assert_same_arrays(first, second):
    a, b = datasets(first), datasets(second)
    assert a and a.keys() == b.keys()
    for name in a:
        np.testing.assert_array_equal(a[name], b[name], err_msg=name)


def posterior_of(samples, data, acquisition, blur):
    """Samples (..., sample, y, x) from anywhere, as a posterior."""
    draws = [Draw(own, Fit(acquisition)) for own in np.reshape(samples, (-1, *np.shape(samples)[-3:]))]
    return bpdiff.Posterior(draws, data, acquisition, blur)


def noise_before_a_fit(data, acquisition):
    """√E|n|² at each frequency, from the noise subspace of one measurement."""
    return np.sqrt(Likelihood.starting_at(data, Instrument.perfect(acquisition)).including(len(data)).powers.white)
