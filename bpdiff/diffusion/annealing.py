"""The walk down the noise levels that all samplers of a prior share. As elsewhere, x = clean + σ·noise."""

import abc
import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from bpdiff.diffusion.denoising import Denoiser
from bpdiff.diffusion.moments import Plane
from bpdiff.errors import BpdiffError, require_integer, require_positive
from bpdiff.inverse.gaussian import GaussianLikelihood

jax.tree_util.register_dataclass(GaussianLikelihood)  # here, since its own module must not load JAX

Linearise = Callable[[Plane], GaussianLikelihood]

MOST_STEPS = 10**5
_NOISE_STREAM = 2**31
_SETTLED = 0.5  # of the steps. Before, a sample is a worse point to linearise about than the first estimate


class Rung(NamedTuple):
    """One step of a `PosteriorSampler`: its noise level and its random key, and those of the next."""

    sigma: Array
    following: Array
    key: PRNGKeyArray
    next_key: PRNGKeyArray

    @property
    def noise_key(self) -> PRNGKeyArray:
        """For `GaussianLikelihood.with_noise_of`, apart from the keys that a step splits from its own."""
        return jax.random.fold_in(self.key, _NOISE_STREAM)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PosteriorSampler(abc.ABC):
    """Walks from noise down a ladder of noise levels, and at each heeds both a prior's denoiser and the data.

    To write your own, subclass this as a frozen dataclass and give `step`.

    Args:
        num_steps: the number of levels, which fall geometrically.
        first_level: the highest σ.
        last_level: the lowest.
        linearisations: how often a sample's likelihood is linearised anew, in the second half of the steps. Each
            time costs a solve of the wave equation.
        iterations: of conjugate gradients, for each update towards the data.

    Examples:
        Alternating between the denoiser and the data, with no fresh noise:

        >>> class Alternating(diffusion.PosteriorSampler):
        ...     def step(self, denoise, likelihood, x, rung):
        ...         clean = likelihood.prox(denoise(x, rung.sigma), rung.sigma**2, self.iterations)
        ...         return clean, clean
        >>> look = diffusion.GaussianLikelihood.of(lambda x: x, jnp.full((8, 8), 2), (8, 8))
        >>> print(f"{Alternating()(lambda x, sigma: x / (1 + sigma**2), look, jax.random.key(0), (8, 8)).mean():.1f}")
        1.0
    """

    num_steps: int = 100
    first_level: float = 5.0
    last_level: float = 0.02
    linearisations: int = 2
    iterations: int = 4

    def __post_init__(self) -> None:
        for name, least in (("num_steps", 1), ("iterations", 1), ("linearisations", 0)):
            require_integer(name, getattr(self, name), least, MOST_STEPS)
        for name in ("first_level", "last_level"):
            require_positive(name, getattr(self, name))
        if self.last_level > self.first_level:
            raise BpdiffError(f"last_level is {self.last_level}. Give one below first_level, {self.first_level}.")

    def levels(self) -> Float[np.ndarray, " step"]:
        """The noise levels."""
        return np.geomspace(self.first_level, self.last_level, self.num_steps)

    @abc.abstractmethod
    def step(self, denoise: Denoiser, likelihood: GaussianLikelihood, x: Plane, rung: Rung) -> tuple[Plane, Plane]:
        """x at the level `rung.following`, from x at `rung.sigma`, and the clean image so far. It is traced by JAX.

        Draw any noise with `rung.key`. `rung.next_key` is the key of the following step.
        """

    def __call__(
        self,
        denoise: Denoiser,
        likelihood: GaussianLikelihood,
        key: PRNGKeyArray,
        shape: tuple[int, int],
        linearise: Linearise | None = None,
    ) -> Plane:
        """One sample of that shape. If the problem is not linear, `linearise` gives its likelihood about an image."""
        denoise = denoise if isinstance(denoise, Partial) else Partial(denoise)
        start_key, key = jax.random.split(key)
        x = self.first_level * jax.random.normal(start_key, shape)
        shares = np.linspace(_SETTLED, 1, self.linearisations + 1 if linearise else 1, endpoint=False)[1:]
        ends = np.unique([0, *np.rint(shares * self.num_steps).astype(int), self.num_steps])
        for first, last in itertools.pairwise(ends):
            x, clean = _walk(self, denoise, likelihood, x, key, first, last)
            if linearise and last < self.num_steps:
                likelihood = linearise(clean)
        return clean


@jax.jit(static_argnums=0)
def _walk(
    sampler: PosteriorSampler,
    denoise: Partial,
    likelihood: GaussianLikelihood,
    x: Plane,
    key: PRNGKeyArray,
    first: int,
    last: int,
) -> tuple[Plane, Plane]:
    """The steps between two linearisations. One compiled program serves all of them, for every sample and medium."""
    levels = jnp.asarray(np.pad(sampler.levels(), (0, 1), mode="edge"), jnp.float32)

    def advance(at: Array, state: tuple[Plane, Plane]) -> tuple[Plane, Plane]:
        keys = jax.random.fold_in(key, at), jax.random.fold_in(key, at + 1)
        return sampler.step(denoise, likelihood, state[0], Rung(levels[at], levels[at + 1], *keys))

    return jax.lax.fori_loop(first, last, advance, (x, x))
