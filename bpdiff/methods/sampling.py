"""What a method is told when it draws samples, and what it gives back."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from bpdiff.diffusion.denoising import Denoiser, Guidance
from bpdiff.errors import BpdiffError
from bpdiff.inverse.fit import Fit
from bpdiff.physics.mirror import Mirror
from bpdiff.typing import Samples

# What a method conditions on: a pytree of arrays whose first axis counts the measurements.
Conditions = Any
Variables = Float[np.ndarray, "medium sample y x channel"]  # samples of the variable that is diffused


class Engine(Protocol):
    """Runs a method's networks on JAX's devices, and keeps the compiled programs."""

    def variables(self, method: Any, conditions: Conditions, sampling: "Sampling") -> Variables: ...

    def prior_denoiser(self, method: Any) -> Denoiser: ...


@dataclasses.dataclass(frozen=True)
class Sampling:
    """How to draw. A sample's noise depends on the seed, on its own index, and on its medium's in the whole batch."""

    engine: Engine
    sampler: Any
    num_samples: int
    blur: float
    seed: int = 0
    guidance: Guidance | None = None
    first_index: int = 0  # of the first medium
    # Where the sampler or the guidance is a user's own, the request that it came with. Such a function may read values
    # that change, so it is compiled anew for each request.
    request: Hashable = None

    def after(self, count: int) -> "Sampling":
        """The same, for media that stand `count` places later in the batch."""
        return dataclasses.replace(self, first_index=self.first_index + count)


class Draw(NamedTuple):
    """The samples of one medium, with all that its method knows of them."""

    samples: Samples  # (sample, y, x), with the blur that was asked for
    fit: Fit
    warnings: tuple[str, ...] = ()  # the reasons not to trust these samples, beyond those of the fit
    caveats: tuple[str, ...] = ()  # the reasons why the method's own error bars may not hold
    distance: float = 0.0  # from the training media, where the method measures it; 1 is far
    absorption: Samples | None = None  # where it was drawn
    chi_square: Float[np.ndarray, " sample"] | None = None  # where the method has computed it
    density: Samples | None = None  # where it was drawn
    mirror: Mirror | None = None  # that leaves the data as they are. The samples above are all on the fit's side of it
    rival: "Draw | None" = None  # from the fit's rival, if another medium explains the data as well


def require_no_overflow(variables: np.ndarray, sampling: Sampling) -> np.ndarray:
    if not np.isfinite(variables).all():
        own = ", and that your sampler and guidance are stable" if sampling.request else ""
        raise BpdiffError(
            f"The samples overflowed. Check that the data have the scale of the model's training data{own}."
        )
    return variables
