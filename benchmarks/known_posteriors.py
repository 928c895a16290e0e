"""Every posterior sampler on two problems whose posterior is known. The priors' denoisers are exact.

    python -m benchmarks.known_posteriors mixture scattering

`mixture` has a mixture of Gaussians for its prior and linear data, so its posterior has a closed form. `scattering` has
a Gaussian prior and the data of a strong scatterer on a small grid, and its posterior comes from a long run of NUTS.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.tree_util import Partial

import bpdiff
from benchmarks.off_grid_cases import kept
from benchmarks.shipped import row
from bpdiff.diffusion import GaussianLikelihood, PosteriorSampler
from bpdiff.diffusion.posterior_samplers import POSTERIOR_SAMPLERS

TEST_SEED = 99
N = 8  # points a side
_COMPONENTS, _MEASUREMENTS = 4, 12
_UNIT = 0.25  # of the scattering problem's contrast, about a mean of twice as much
_WARM_UP, _DRAWS = 300, 3000


class Mixture(NamedTuple):
    """Gaussians of one covariance, which is given by its eigenvectors and eigenvalues."""

    weights: np.ndarray
    means: np.ndarray  # (component, pixel)
    vectors: np.ndarray
    variances: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return self.vectors * self.variances @ self.vectors.T

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        scatter = _gaussian_draws(rng, count, self.vectors, self.variances)
        return self.means[rng.choice(len(self.weights), count, p=self.weights)] + scatter

    def given(self, matrix: np.ndarray, data: np.ndarray) -> "Mixture":
        """The posterior, for data = matrix · x + unit noise."""
        covariance, residuals = self.covariance, data - self.means @ matrix.T
        precision = np.linalg.inv(matrix @ covariance @ matrix.T + np.eye(len(data)))
        weights = scipy.special.softmax(np.log(self.weights) - np.sum(residuals @ precision * residuals, 1) / 2)
        gain = covariance @ matrix.T @ precision
        variances, vectors = np.linalg.eigh(covariance - gain @ matrix @ covariance)
        return Mixture(weights, self.means + residuals @ gain.T, vectors, variances)


def _gaussian_draws(rng: np.random.Generator, count: int, vectors: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """By the covariance's symmetric root, since the eigenvectors themselves differ from one CPU to another."""
    return rng.standard_normal((count, N * N)) @ (vectors * np.sqrt(variances)) @ vectors.T


def denoised(prior: Mixture, x: jax.Array, sigma: jax.Array) -> jax.Array:
    offsets, spread = (x.ravel() - prior.means) @ prior.vectors, prior.variances + sigma**2
    shares = jax.nn.softmax(jnp.log(prior.weights) - jnp.sum(offsets**2 / spread, 1) / 2)
    return (shares @ (prior.means + (offsets * prior.variances / spread) @ prior.vectors.T)).reshape(x.shape)


def smooth_gaussian(deviation: float) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvectors and eigenvalues of a covariance that falls by e over three pixels."""
    points = np.indices((N, N)).reshape(2, -1).T
    variances, vectors = np.linalg.eigh(deviation**2 * np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 3))
    return vectors, variances


class Problem(NamedTuple):
    prior: Mixture
    likelihood: GaussianLikelihood
    truth: np.ndarray  # many samples of the posterior, (sample, pixel)
    linearise: Callable[[jax.Array], GaussianLikelihood] | None = None


def _times(matrix: jax.Array, x: jax.Array) -> jax.Array:
    return matrix @ x.ravel()


def linear(matrix: np.ndarray, data: np.ndarray) -> GaussianLikelihood:
    return GaussianLikelihood.of(Partial(_times, jnp.asarray(matrix, jnp.float32)), data, (N, N))


def mixture(seed: list[int], cache: Path | None = None) -> Problem:
    """Twelve random looks at 64 pixels. Problems are drawn until the data leave two modes a weight of 0.15 or more."""
    rng = np.random.default_rng(seed)
    while True:
        vectors, variances = smooth_gaussian(0.7)
        means = _gaussian_draws(rng, _COMPONENTS, vectors, variances)
        prior = Mixture(rng.dirichlet(np.full(_COMPONENTS, 4.0)), means, vectors, variances)
        matrix = rng.standard_normal((_MEASUREMENTS, N * N)) / N / 0.1  # the noise is a tenth of a look
        data = matrix @ prior.draw(rng, 1)[0] + rng.standard_normal(_MEASUREMENTS)
        if np.sort((posterior := prior.given(matrix, data)).weights)[-2] >= 0.15:
            return Problem(prior, linear(matrix, data), posterior.draw(rng, 20000))


def scattering(seed: list[int], cache: Path) -> Problem:
    """Four plane waves and eight receivers, with 5% noise. The medium delays a wave by a third of a period."""
    import blackjax

    rng, ring = np.random.default_rng(seed), bpdiff.Acquisition(grid_size=N, frequencies=[1.5], sources=4, receivers=8)
    prior = Mixture(np.ones(1), np.full((1, N * N), 2.0), *smooth_gaussian(1.0))
    clean = bpdiff.simulate(_UNIT * prior.draw(rng, 1).reshape(N, N), ring)
    std = 0.05 * np.sqrt(np.mean(abs(clean) ** 2))
    data = clean + std * rng.standard_normal((*clean.shape, 2)) @ [1, 1j] / np.sqrt(2)
    forward = bpdiff.forward_map(ring, solver="jax")

    @jax.jit
    def whitened_residual(x: jax.Array) -> jax.Array:
        residual = np.sqrt(2) / std * (data - forward(_UNIT * x.reshape(N, N))).ravel()
        return jnp.concatenate([residual.real, residual.imag])

    jacobian = jax.jit(jax.jacfwd(lambda x: -whitened_residual(x)))

    def about(x: jax.Array) -> tuple[np.ndarray, np.ndarray]:
        x = jnp.maximum(jnp.ravel(x), -0.9 / _UNIT)
        matrix = np.asarray(jacobian(x), float)
        return matrix, np.asarray(whitened_residual(x)) + matrix @ x

    laplace = prior
    for _ in range(12):  # Gauss–Newton, whose last posterior also whitens the problem for NUTS
        laplace = prior.given(*about(laplace.means[0]))
    root = laplace.vectors * np.sqrt(laplace.variances)

    def log_density(white: jax.Array) -> jax.Array:
        x = laplace.means[0] + root @ white
        by_prior = jnp.sum(((x - prior.means[0]) @ prior.vectors) ** 2 / prior.variances)
        return -(jnp.sum(whitened_residual(x) ** 2) + by_prior) / 2

    def by_nuts() -> np.ndarray:
        warm_key, key = jax.random.split(jax.random.key(seed[0]))
        (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, log_density).run(
            warm_key, jnp.zeros(N * N), _WARM_UP
        )
        step = blackjax.nuts(log_density, **tuned).step
        _, chain = jax.lax.scan(
            lambda at, own: ((new := step(own, at)[0]), new.position), state, jax.random.split(key, _DRAWS)
        )
        print(f"NUTS: at least {blackjax.ess(chain[None]).min():.0f} effective samples of each coordinate")
        return laplace.means[0] + np.asarray(chain) @ root.T

    first = linear(*about(laplace.means[0]))

    def linearise(x: jax.Array) -> GaussianLikelihood:
        matrix, values = (jnp.asarray(part, jnp.float32) for part in about(x))
        return GaussianLikelihood(Partial(_times, matrix), values, first.spectrum)

    return Problem(prior, first, kept(cache / f"nuts {seed}", by_nuts), linearise)


class Errors(NamedTuple):
    """The first two are root mean squares over the pixels."""

    mean: float  # in the posterior's standard deviations
    spread: float  # relative
    weight: float  # the largest among the modes


def errors(problem: Problem, sampler: PosteriorSampler, count: int) -> Errors:
    denoise, keys = Partial(denoised, problem.prior), jax.random.split(jax.random.key(0), count)

    def draw(key: jax.Array) -> jax.Array:
        return sampler(denoise, problem.likelihood, key, (N, N), problem.linearise).ravel()

    samples = np.stack([draw(key) for key in keys]) if problem.linearise else np.asarray(jax.vmap(draw)(keys))
    truth, modes = problem.truth, len(problem.prior.weights)
    offsets, ratios = (samples.mean(0) - truth.mean(0)) / truth.std(0), samples.std(0, ddof=1) / truth.std(0)
    drawn, true = (np.bincount(likeliest(problem.prior, x), minlength=modes) / len(x) for x in (samples, truth))
    return Errors(np.sqrt(np.mean(offsets**2)), np.sqrt(np.mean((ratios - 1) ** 2)), np.abs(drawn - true).max())


def likeliest(prior: Mixture, images: np.ndarray) -> np.ndarray:
    """The component that each image most likely belongs to."""
    distances = np.sum(((images[:, None] - prior.means) @ prior.vectors) ** 2 / prior.variances, axis=2)
    return np.argmax(np.log(prior.weights) - distances / 2, axis=1)


def main() -> None:
    problems = {"mixture": (mixture, 10), "scattering": (scattering, 2)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("problems", nargs="+", choices=problems)
    parser.add_argument("--seed", type=int, default=TEST_SEED)
    parser.add_argument("--num_samples", type=int, default=400)
    parser.add_argument("--cache", type=Path, default=Path("results/known_posteriors"))
    flags = parser.parse_args()
    for name in flags.problems:
        make, count = problems[name]
        drawn = [make([flags.seed, index], flags.cache) for index in range(count)]
        row(f"{name}, the mean (and the worst) of {count}", *Errors._fields)
        for label, kind in POSTERIOR_SAMPLERS.items():
            found = np.array([errors(problem, kind(), flags.num_samples) for problem in drawn])
            row(label, *(f"{column.mean():.2f} ({column.max():.2f})" for column in found.T))


if __name__ == "__main__":
    main()
