"""The training pairs of the Gauss–Newton method: endless cheap ones and, if they are asked for, a few solved ones."""

import functools
from pathlib import Path

import numpy as np

from bpdiff import files, resources
from bpdiff.inverse.instrument import Instrument
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.optimisers.gauss_newton import FINAL, Iterate, continuation, descend
from bpdiff.media.families import Views
from bpdiff.media.mixture import longest_delay
from bpdiff.methods.gauss_newton.evidence import Evidence, gather, stack, transformed
from bpdiff.methods.gauss_newton.rigs import random_acquisition
from bpdiff.methods.gauss_newton.settings import GaussNewtonSettings
from bpdiff.methods.gauss_newton.surrogate import random_noise_level, surrogate_evidence
from bpdiff.methods.pairs import MIXING_STREAM, PAIR_STREAM, SOLVED_STREAM, Batching, Pairs, TrainingSet
from bpdiff.methods.statistics import Statistics
from bpdiff.physics import symmetry
from bpdiff.physics.acquisition import Acquisition, measured, wavelengths_across
from bpdiff.physics.equations.density import equation_for
from bpdiff.physics.forward import simulate
from bpdiff.physics.noise import add_noise
from bpdiff.physics.threads import in_parallel
from bpdiff.progress import progress_bar
from bpdiff.typing import Image, Media

Pair = tuple[Evidence, Image]

_POOL, _PASSES = 512, 3  # a pair costs half as much as learning from it, so each pool is gone through several times
_PAPERS_PAIRS = 80 * 80  # of antennas: with fewer, a lower level of noise leaves as much of it in the image
_MOST_SOLVED_FREQUENCIES = 3  # each costs as much again
_MOST_DRAWS = 20  # of a medium and an acquisition, for a solved pair
_LONGEST_DELAY = 0.35  # periods at the lowest frequency: beyond, an inversion needs a search for its start
_LOST = 0.3  # the unexplained share of an inversion that found another medium, of which there is nothing to learn


class EvidencePairs(Pairs):
    """Pairs of evidence and medium, from a family or a finite collection. Each depends on its number alone."""

    def __init__(
        self,
        training: TrainingSet,
        batching: Batching,
        settings: GaussNewtonSettings,
        any_acquisition: bool,
        cache: Path | None = None,
    ) -> None:
        self._training, self._batching, self._settings = training, batching, settings
        self._any_acquisition, self._folder = any_acquisition, cache and cache.with_name("solved")
        self.pair = functools.lru_cache(maxsize=2 * _POOL)(self._cheap)
        self.solved = functools.cache(self._stored_or_solved)

    def statistics(self) -> Statistics:
        """Statistics that change nothing, since evidence brings its own unit."""
        return Statistics.identity(self._training.acquisition.grid_size)

    def fill_cache(self, show_progress: bool) -> None:
        count, cores = self._settings.solved_pairs, resources.core_count()
        with progress_bar("Solving pairs", count, "pairs", show=show_progress and count > 0) as bar:
            for start in range(0, count, cores):
                bar.update(len(in_parallel(self.solved, range(start, min(start + cores, count)))))

    def batch(self, step: int, share: slice) -> tuple[Evidence, Media]:
        evidence, media = zip(*map(self._at, self._batching.positions(step, share)), strict=True)
        return stack(evidence), np.stack(media)

    def _at(self, position: int) -> Pair:
        settings, rng = self._settings, np.random.default_rng([self._batching.seed, MIXING_STREAM, position])
        if settings.solved_pairs and rng.random() < settings.solved_share:
            evidence, eta = self.solved(int(rng.integers(settings.solved_pairs)))
            # The few solved pairs go further under the square's symmetries, which turn the acquisition too.
            turn = int(rng.integers(symmetry.SYMMETRIES)) if self._any_acquisition or self._batching.augment else 0
            if evidence.unexplained < _LOST:
                return transformed(evidence, turn), symmetry.transform_image(eta, turn)
        turn, at = divmod(position, _POOL)
        return self.pair(turn // _PASSES * _POOL + int(self._batching.shuffled(turn, _POOL)[at]))

    def _cheap(self, number: int) -> Pair:
        rng = np.random.default_rng([self._batching.seed, PAIR_STREAM, number])
        medium = self._medium(rng, number)
        return surrogate_evidence(rng, medium.scatterer, self._acquisition(rng), self._settings), medium.image

    def _stored_or_solved(self, number: int) -> Pair:
        path = self._folder and self._folder / f"{number:06d}.h5"
        if path and path.exists():
            with files.read_hdf5(path, "cache") as file:
                return Evidence(*(file[name][()] for name in Evidence._fields)), file["eta"][()]
        evidence, eta = self._solve(number)
        if path:
            with files.write_hdf5(path, "cache") as file:
                file.update(evidence._asdict(), eta=eta)
        return evidence, eta

    def _solve(self, number: int) -> Pair:
        rng = np.random.default_rng([self._batching.seed, SOLVED_STREAM, number])
        for _ in range(_MOST_DRAWS):
            medium, acquisition = (
                self._medium(rng, int(rng.integers(2**31))),
                self._acquisition(rng, _MOST_SOLVED_FREQUENCIES),
            )
            if _is_quick_to_invert(medium.image, acquisition):
                break
        # A medium on the grid must not meet the inversion's own stencil. One that lies off it differs enough.
        # The fit below keeps to the stated grid, so the data do too.
        order = 6 if np.array_equal(*medium) else 8
        # On the host, since a device would compile a program for each acquisition.
        exact = simulate(medium.scatterer, acquisition, solver="host", order=order, refinement=1)
        level = random_noise_level(rng, self._settings) * np.sqrt(measured(acquisition)[-1].sum() / _PAPERS_PAIRS)
        data = add_noise(exact, level, seed=int(rng.integers(2**31)))
        equation = equation_for(acquisition.polarisation)(acquisition)
        start = Likelihood(data, Instrument.perfect(acquisition), equation, equation.images())
        fit = continuation(Iterate.starting(start), give_up=_LOST)
        fit = descend(fit, FINAL) if fit.likelihood.has_all_frequencies else fit
        return gather(fit.likelihood, self._settings), medium.image

    def _medium(self, rng: np.random.Generator, number: int) -> Views:
        count = self._training.count
        medium = self._training.views(number if count is None else int(rng.integers(count)))
        turn = int(rng.integers(symmetry.SYMMETRIES)) if self._batching.augment else 0
        return Views(*(symmetry.transform_image(view, turn) for view in medium))

    def _acquisition(self, rng: np.random.Generator, *most_frequencies: int) -> Acquisition:
        own = self._training.acquisition
        is_random = self._any_acquisition and rng.random() < self._settings.random_acquisition_share
        return random_acquisition(rng, own.grid_size, *most_frequencies) if is_random else own


def _is_quick_to_invert(eta: Image, acquisition: Acquisition) -> bool:
    """False if the data have gaps or a start must be searched for, either of which costs ten times as much."""
    delay = longest_delay(eta) * wavelengths_across(acquisition)[0]
    return acquisition.mask is None and delay < _LONGEST_DELAY
