"""A first minute on new hardware: the same computations on JAX's device and on the CPU, and the time of a step."""

import functools
import importlib.metadata
import platform
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from bpdiff import devices, resources
from bpdiff._version import __version__
from bpdiff.media.families import random_media
from bpdiff.methods.architecture import Architecture, build_method
from bpdiff.methods.method import Method, Targets
from bpdiff.nn import backend
from bpdiff.nn.weights import named_weights, with_weights
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.differentiable import forward_map
from bpdiff.physics.forward import simulate
from bpdiff.training import cluster
from bpdiff.training.gradients import loss_and_gradient
from bpdiff.training.settings import Run
from bpdiff.training.step import initial_state, make_step

_RING = Acquisition(grid_size=16, frequencies=(0.5, 1, 2))
_TOLERANCE = 2e-3  # single precision differs by about 1e-5 between orders of summation, and a fault by order 1
_TIMED_STEPS = 3
# The paper's embedding takes sines of angles up to 1e5, which no two devices round alike.
_SMOOTH = {"embedding_frequency": 4.0}
_NETWORKS = {
    "EquiNet and the CNN": Architecture(width=16, depth=1, network_options=_SMOOTH),
    "B-EquiNet and the U-Net": Architecture("b_equinet", "unet", width=16),
    "the shipped models' network": Architecture("gauss_newton", "unrolled", width=8, depth=1),
}


class Comparison(NamedTuple):
    name: str
    difference: float  # relative

    @property
    def agrees(self) -> bool:
        return self.difference < _TOLERANCE


def installation() -> dict[str, str]:
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "jaxlib", "flax", "numpy"))
    memory = resources.format_bytes(resources.total_memory())
    if on_device := devices.accelerator_memory():
        memory += f", and {resources.format_bytes(on_device)} a device"
    system = f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"
    return {"versions": f"bpdiff {__version__}, {versions}", "system": system, "memory": memory}


def comparisons() -> Iterator[Comparison]:
    """The device computes in an accelerator's forms, and the CPU in its own. So even a CPU alone compares two."""
    media = random_media("squares", 2, grid_size=_RING.grid_size)
    data = simulate(media, _RING, solver="sparse_lu", refinement=1)
    yield Comparison("the solver, through forward_map", _difference(jax.jit(forward_map(_RING))(media), data))
    yield Comparison('the solver "jax"', _difference(jax.jit(forward_map(_RING, solver="jax"))(media), data))
    rng = np.random.default_rng(0)
    noise = rng.standard_normal(media.shape, np.float32)
    sigma = np.array([0.3, 3], np.float32)

    def disturbed(values: np.ndarray) -> np.ndarray:
        """Layers that start at zero would hide all that comes before them."""
        return values + 0.02 * rng.standard_normal(values.shape, np.float32)

    for name, architecture in _NETWORKS.items():
        method = build_method(architecture, _RING)
        conditions = method.prepare(data, _RING)
        if isinstance(conditions, np.ndarray):  # data or images, which training would normalise
            conditions = conditions / conditions.std()
        weights = jax.tree.map(disturbed, named_weights(method.networks))
        yield Comparison(name, _on_both(functools.partial(_output, method), weights, conditions, noise, sigma))
    method = build_method(_NETWORKS["EquiNet and the CNN"], _RING)
    targets = Targets(*map(jax.numpy.asarray, (media[..., None], sigma, noise[..., None])))
    arguments = named_weights(method.networks), data / data.std(), targets
    yield Comparison("a gradient", _on_both(lambda *given: loss_and_gradient(method, *given).gradient, *arguments))


def step_seconds(run: Run) -> float:
    """The time of one training step on blank data, once it is compiled."""
    acquisition, size = run.data.acquisition, run.train.batch_size
    method, mesh = build_method(run.model, acquisition, own=run.own_modules), cluster.batch_mesh(size)
    method = method.replace(acquisition=acquisition)
    conditions = jax.tree.map(lambda leaf: np.repeat(leaf, size, 0), method.blank(acquisition))
    clean = np.zeros((size, *acquisition.grid.shape, 1), np.float32)
    state, batch = cluster.distribute(initial_state(method, run.train), mesh, False), (conditions, clean)
    take_step = functools.partial(
        make_step(method, run.train, mesh), state, np.int32(0), *cluster.distribute(batch, mesh, True)
    )
    jax.block_until_ready(take_step())
    start = time.perf_counter()
    for _ in range(_TIMED_STEPS):
        jax.block_until_ready(take_step())
    return (time.perf_counter() - start) / _TIMED_STEPS


def _output(method: Method, weights: Any, conditions: Any, noisy: jax.Array, c_noise: jax.Array) -> jax.Array:
    networks = with_weights(method.networks, weights)
    return networks.network(noisy, c_noise / 4, networks.latent(conditions))


def _on_both(function: Callable[..., Any], *arguments: Any) -> float:
    results = []
    for device, forms in ((jax.local_devices()[0], backend.ACCELERATOR), (jax.devices("cpu")[0], backend.CPU)):
        with jax.default_device(device), jax.default_matmul_precision("highest"), backend.using(forms):
            results.append(jax.jit(functools.partial(function))(*arguments))  # a new function, so it is traced anew
    return _difference(*results)


def _difference(found: Any, expected: Any) -> float:
    a, b = (np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]) for tree in (found, expected))
    return float(np.linalg.norm(a - b) / np.linalg.norm(b))
