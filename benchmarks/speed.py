"""`make benchmark`: each tuned path beside its plain one, at n = 80 with three frequencies. Seeds are 0.

Name some of solver, device, sampler, equinet and b_equinet to run only those.
"""

import functools
import itertools
import sys
from collections.abc import Sequence

import jax
import numpy as np

import bpdiff
from benchmarks.timing import HEADER, in_turns, report, require_agreement, timed
from bpdiff import diffusion
from bpdiff.diffusion.samplers import SAMPLERS
from bpdiff.methods.architecture import Architecture, build_method
from bpdiff.methods.method import Targets
from bpdiff.methods.statistics import Statistics
from bpdiff.models.model_file import assemble_model
from bpdiff.nn.interfaces import authors_layout
from bpdiff.nn.weights import named_weights
from bpdiff.training.cost import matmul_rate
from bpdiff.training.gradients import loss_and_gradient
from tests.oracles import plain_networks, plain_solver

RING = bpdiff.Acquisition()
# Multiplications and additions in the CNN's convolutions and dense layers, for one pixel.
STEP_FLOPS = 2 * (8 * (2 * 9 * 96 * 12 + 96 * 96) + 2 * 9 * 96)
CONDITION_FLOPS = 2 * 9 * (63 * 96 + sum(6 * (9 + 6 * stage) for stage in range(10)))


def solver() -> None:
    for family in ("squares", "triangles", "shepp_logan"):
        media = bpdiff.random_media(family, 10)
        # The plain solver's time does not depend on the medium, so it takes one a round.
        each = map(functools.partial(plain_solver.simulate, acquisition=RING), itertools.cycle(media))
        plain, tuned = in_turns(each.__next__, functools.partial(bpdiff.simulate, media, solver="host"), rounds=3)
        difference = max(require_agreement(family, tuned[0].result[i], run.result, 1e-4) for i, run in enumerate(plain))
        report(f"`simulate`, {family}", plain, tuned, (1, len(media)), difference)


def device() -> None:
    """Here the host's solver stands in the plain column."""
    for family in ("squares", "triangles", "shepp_logan"):
        on_host = functools.partial(bpdiff.simulate, bpdiff.random_media(family, 8), solver="host")
        host, device = in_turns(on_host, functools.partial(on_host, solver="jax"), rounds=2)
        difference = require_agreement(family, device[0].result, host[0].result, 1e-3)
        report(f'`solver="jax"` against `host`, {family}', host, device, (8, 8), difference)


def sampler(ring: bpdiff.Acquisition = RING, names: Sequence[str] = ("multistep", "leap")) -> None:
    weights = named_weights(build_method(Architecture(), ring).networks)
    model = assemble_model(ring, Architecture(), Statistics.identity(ring.grid_size), weights, {})
    data = bpdiff.simulate(bpdiff.random_media("squares", 1, grid_size=ring.grid_size), ring)
    call_seconds = ring.grid_size**2 * STEP_FLOPS / matmul_rate()
    inputs = authors_layout(data)[0]
    denoise = functools.partial(jax.jit(plain_networks.denoiser), *jax.device_put((weights, inputs)))
    step = jax.jit(diffusion.EulerMaruyama().step)

    def plain_sample(count: int) -> jax.Array:
        levels = np.float32(diffusion.EulerMaruyama(count).levels())
        keys = jax.random.split(jax.random.fold_in(jax.random.fold_in(jax.random.key(0), 0), 0), count + 1)
        x = levels[0] * jax.random.normal(keys[0], inputs.shape[1:3])
        for sigma, following, key in zip(levels[:-1], levels[1:], keys[1:], strict=False):
            x = step(x, denoise(x, sigma), sigma, following, jax.random.normal(key, x.shape))
        return denoise(x, levels[-1])

    paper = functools.partial(model.sample, data[0], sampler="euler_maruyama")
    plain, tuned = in_turns(lambda: plain_sample(32), lambda: paper(4, num_steps=32).samples, rounds=2)
    difference = require_agreement("sampler", tuned[0].result[0], plain[0].result, 1e-4)
    report("sampler step, batch of 4", plain, tuned, (32, 4 * 32), difference, call_seconds)

    draws = {name: functools.partial(model.sample, data[0], 4, sampler=name) for name in names}
    before = {name: [timed(draw) for _ in range(4)] for name, draw in draws.items()}
    plain = [plain[0], timed(lambda: plain_sample(256))]
    for name, draw in draws.items():
        tuned, calls = before[name] + [timed(draw) for _ in range(3)], len(SAMPLERS[name]().levels())
        report(f"one sample by `{name}`, batch of 4", plain, tuned, (1, 4), difference, calls * call_seconds)


def training(latent: str, ring: bpdiff.Acquisition = RING) -> None:
    method, rng = build_method(Architecture(latent), ring), np.random.default_rng(0)
    n = ring.grid_size
    weights = jax.device_put(named_weights(method.networks))
    data = rng.standard_normal((16, *ring.data_shape, 2), np.float32).view(np.complex64)[..., 0]
    clean, noise = rng.standard_normal((2, 16, n, n), np.float32)
    sigma = diffusion.training_levels(jax.random.key(0), 16)
    plain_gradient = jax.jit(jax.value_and_grad(plain_networks.loss))
    tuned_gradient = jax.jit(functools.partial(loss_and_gradient, method))
    plain, tuned = in_turns(
        functools.partial(plain_gradient, weights, authors_layout(data), clean, sigma, noise),
        functools.partial(tuned_gradient, weights, data, Targets(clean[..., None], sigma, noise[..., None])),
        rounds=2,
    )
    difference = require_agreement(latent, tuned[0].result[1], plain[0].result[1], 1e-3)
    arithmetic = 3 * 16 * n**2 * (STEP_FLOPS + CONDITION_FLOPS) / matmul_rate()
    report(f"training step, `{latent}_cnn`", plain, tuned, (1, 1), difference, arithmetic)


WORK = {"solver": solver, "device": device, "sampler": sampler} | {
    name: functools.partial(training, name) for name in ("equinet", "b_equinet")
}

if __name__ == "__main__":
    print(f"{jax.default_backend()}: {matmul_rate() / 1e9:.0f} GFLOPS in single-precision matrix products\n\n{HEADER}")
    for name in sys.argv[1:] or WORK:
        WORK[name]()
