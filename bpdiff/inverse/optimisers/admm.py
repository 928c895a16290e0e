"""A quadratic plus a penalty within bounds, minimised by the alternating direction method of multipliers (ADMM)."""

import dataclasses
from collections.abc import Callable
from typing import Self

import numpy as np

from bpdiff.inverse.optimisers.quadratic import Kernel, Operator
from bpdiff.inverse.regularisers.penalty import Penalty, PerChannel, Split
from bpdiff.physics.equations.scalar import Limits
from bpdiff.typing import Images

_REWEIGHT_EVERY = 8  # iterations: between updates of a penalty's tangent, the problem is convex


@dataclasses.dataclass(frozen=True)
class Admm:
    """An ADMM solver, whose multipliers carry over from one minimisation to the next as a warm start."""

    penalty: Penalty
    limits: Limits
    multipliers: tuple[np.ndarray, ...] = ()  # the Lagrange multipliers divided by λ, one for each term of the penalty

    @property
    def kernel(self) -> Kernel:
        """Each channel's kernel of the convolution C = ρ Σ AᵀA that ADMM adds to the Hessian, once it is scaled."""
        dimensions = np.ndim(self._rho) - 1
        return self._rho * sum(split.stencil(dimensions) for split in self.penalty.splits)

    @property
    def _rho(self) -> PerChannel:
        return self.penalty.weight / self.penalty.threshold

    def value(self, eta: Images) -> float:
        """The penalty at `eta`. One without a value, such as a denoiser, is replaced by its tangent up to a constant.

        The tangent's slope is the Lagrange multiplier, which equals the penalty's gradient at the last minimum.
        """
        if (value := self.penalty.value(eta)) is not None:
            return value
        return float(np.vdot(self.multipliers[0], eta)) if self.multipliers else 0.0

    def minimise(self, start: Images, descent: Images, solve: Operator, iterations: int) -> tuple[Images, Self]:
        """η = start + δ that minimises ½ δᵀHδ − descent·δ + penalty(η) within the limits. `solve` applies (H + C)⁻¹.

        Each term g(Aη) of the penalty gets a variable z = Aη of its own, with a scaled multiplier u.
        """
        eta, rho, threshold, alpha = start, self._rho, self.penalty.threshold, self.penalty.relaxation
        terms = [_Term(split, split.apply(start)) for split in self.penalty.splits]
        for term, last in zip(terms, self.multipliers, strict=False):
            term.multiplier = last * threshold
        for iteration in range(iterations):
            if iteration % _REWEIGHT_EVERY == 0:
                proximal_maps = self.penalty.proximal_maps(eta)
            wanted: Images | float = 0.0
            for term, prox in zip(terms, proximal_maps, strict=True):
                # 1. Over-relaxation: ẑ = u + z + α (Aη − z).
                relaxed = term.multiplier + term.variable + alpha * (term.split.apply(eta) - term.variable)
                # 2. The proximal step, z = prox(ẑ). The first term's z is the medium itself, which has limits.
                term.variable = prox(relaxed).astype(np.float32, copy=False)
                if term is terms[0]:
                    term.variable.clip(*self.limits, out=term.variable)
                # 3. The multiplier: u = ẑ − z.
                term.multiplier = relaxed - term.variable
                wanted = term.split.add_transpose(wanted, term.variable - term.multiplier - term.at_start)
            # 4. The linear step: (H + C) δ = descent + ρ Σ Aᵀ(z − u − A start).
            eta = start + solve(descent + rho * wanted)
        multipliers = tuple(term.multiplier / threshold for term in terms)
        return np.clip(eta, *self.limits), dataclasses.replace(self, multipliers=multipliers)

    def adapt(self, minimise: Callable[[Self], tuple[Images, Self]]) -> tuple[Images, Self]:
        """Runs `minimise` with each variant of the penalty, and returns the result of the one that suits the medium."""
        solutions = [minimise(dataclasses.replace(self, penalty=variant)) for variant in self.penalty.variants()]
        return solutions[self.penalty.likeliest([eta for eta, _ in solutions])]


class _Term:
    """The split variable z and the scaled multiplier u of one term of the penalty, in single precision."""

    def __init__(self, split: Split, at_start: np.ndarray) -> None:
        self.split, self.at_start, self.variable, self.multiplier = split, at_start, at_start, np.zeros_like(at_start)
