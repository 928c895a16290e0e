"""Makes the data, models and scores that cases need, each once, in a work directory that studies share."""

import dataclasses
import functools
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bpdiff import files
from bpdiff.diffusion.samplers import SAMPLERS, choose_sampler
from bpdiff.experiments.presets import Preset
from bpdiff.experiments.studies import MAIN_MODEL, Case
from bpdiff.inverse.invert import METHODS
from bpdiff.io.datasets import store
from bpdiff.io.datasets.media_source import content_checksum
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.io.measurements import Measurements
from bpdiff.media import mri as mri_files
from bpdiff.media.blur import blur, unblur
from bpdiff.methods.architecture import Architecture
from bpdiff.metrics.pointwise import relative_misfit
from bpdiff.models.model import Model, fingerprint
from bpdiff.models.model_file import load_model, trained_steps
from bpdiff.models.sampling import SamplingOptions
from bpdiff.models.scoring import score
from bpdiff.models.shipped import MODEL_FILE
from bpdiff.nn.weights import parameter_count
from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition
from bpdiff.physics.forward import modelled_data
from bpdiff.progress import progress_bar
from bpdiff.training import cost
from bpdiff.training.config import load_run
from bpdiff.training.job import Job
from bpdiff.training.loop import train_job
from bpdiff.training.settings import Run
from bpdiff.training.variants import PAPER_MODELS

_SIMULATIONS_PER_INVERSION = {"fwi": 150, "least_squares": 6}
_FULL_GRID_SOLVE = 4  # times the cost of simulating a medium of the family
_SCORING_SECONDS = 5.0  # compilation and Sinkhorn


@dataclasses.dataclass(frozen=True)
class Outcome:
    scores: dict[str, Any]
    truth: np.ndarray
    estimate: np.ndarray
    misfits: np.ndarray  # (sample, frequency), where the study asks for them


class Laboratory:
    """Simulates, trains and scores the cases of the studies, and keeps each result in `folder` for reuse.

    With a `given` model, nothing is trained and the test data take that model's acquisition.
    """

    def __init__(self, folder: Path, preset: Preset, given: Model | None, mri: Path | None) -> None:
        self.folder, self.preset, self._given, self._mri = folder, preset, given, mri
        self.suffix = f"-model-{fingerprint(given)}" if given else ""
        self._load = functools.lru_cache(maxsize=5)(load_model)  # a loaded model keeps its compiled sampler

    def run(self, case: Case) -> Run:
        """The training run behind a case: the family's config and the model's variant, scaled by the preset."""
        preset, family = self.preset, case.trained_on or case.family
        n = preset.mri_grids[case.mri_grid] if case.mri_grid else preset.grid_size
        frequencies = (n / 20, n / 10, n / 5) if case.mri_grid else (n / 32, n / 16, n / 8)
        model = MAIN_MODEL if self._given or case.model in METHODS else case.model
        regression = PAPER_MODELS[model].get("model.objective") == "regression"
        fields = preset.fields | ({} if regression else preset.diffusion_fields)
        fields |= {
            "acquisition.grid_size": n,
            "acquisition.frequencies": case.frequency * n / 80 if case.frequency else frequencies,
            "data.num_train": preset.train_sizes[case.num_train],
            "data.num_test": 0,
            "train.noise": (),  # as in the paper, whatever the family's fast recipe has
            "data.media": self._mri if family == "mri" and self._mri else "",
        }
        variants = f"{model},fast" if preset.fast else model
        # A relative path, so that the work directory can move.
        return dataclasses.replace(
            load_run(f"{family}:{variants}", fields), data_path=f"../../data/{family}{self._scans(family)}-n{n}"
        )

    def outcome(self, case: Case, misfits: bool) -> Outcome:
        path = self._outcome_path(case, misfits)
        if not path.exists():
            fresh = self._sample_misfits(case) if misfits else self._score(case)
            with files.write_hdf5(path, "study", scores=fresh.scores) as file:
                file.update(truth=fresh.truth, estimate=fresh.estimate, misfits=fresh.misfits)
        with files.read_hdf5(path, "study") as file:
            return Outcome(files.record(file, "scores"), *(file[name][()] for name in ("truth", "estimate", "misfits")))

    def pending_seconds(self, case: Case, misfits: bool) -> dict[Path, float]:
        """The estimated time of each piece of work that this case still needs, by the path that it makes."""
        if self._outcome_path(case, misfits).exists():
            return {}
        recipe, folder = self._test_recipe(case)
        solve = _simulation_seconds(dataclasses.replace(recipe, order=8))
        work = {folder: solve * store.missing_media(recipe, folder)}
        if case.model in METHODS:
            seconds = self._media(case) * _SIMULATIONS_PER_INVERSION[case.model] * solve
            return work | {self._outcome_path(case, misfits): seconds}
        run = self.run(case)
        if self._given:
            run = dataclasses.replace(run, data=recipe, model=self._given.architecture)
        estimate = _training_cost(run)
        if not self._given:
            recipe, folder = self._training_recipe(case)
            work[folder] = _simulation_seconds(recipe) * store.missing_media(recipe, folder)
            work[self._model_folder(case)] = estimate.training_seconds * cost.share_left(run, self._model_folder(case))
        sample = (
            estimate.image_seconds * SAMPLERS[self.preset.sampler or "multistep"]().num_steps / jax.local_device_count()
        )
        if misfits:
            seconds = self.preset.posterior_samples * (sample + _FULL_GRID_SOLVE * solve)
        else:
            seconds = self._media(case) * (
                estimate.image_seconds if run.model.objective == "regression" else self.preset.num_samples * sample
            )
        return work | {self._outcome_path(case, misfits): _SCORING_SECONDS + seconds}

    def _score(self, case: Case) -> Outcome:
        test = self._test_data(case).first(self._media(case)).with_noise(case.noise, seed=0)
        if case.model in METHODS:  # with the paper's blur, as the networks have it
            pixels, sizes = Architecture().blur, {"num_samples": 1}
            card, estimates, _ = score(case.model, test, SamplingOptions(), pixels)
        else:
            model = self._trained(case)
            options = SamplingOptions(self.preset.num_samples, sampler=self._sampler(model))
            (card, estimates, _), pixels = score(model, test, options), model.blur
            count = options.resolved(model).num_samples
            sizes = {"num_samples": count, "parameters": parameter_count(model.method.networks)}
        scores = card.summary() | {"num_media": test.count} | sizes
        return Outcome(scores, blur(test.media([0])[0], pixels), estimates[0], np.zeros(0))

    def _sampler(self, model: Model) -> str | None:
        """The preset's, if the model takes it."""
        return self.preset.sampler if self.preset.sampler in model.method.samplers else None

    def _sample_misfits(self, case: Case) -> Outcome:
        """The data misfits of many samples of one medium, at every frequency, also those that the model never saw."""
        test, model, count = self._test_data(case), self._trained(case), self.preset.posterior_samples
        samples = model.sample(
            test.recorded_by(model.acquisition).data([0])[0], count, sampler=self._sampler(model)
        ).samples
        misfits: list[np.ndarray] = []
        with progress_bar("Simulating samples", len(samples), "samples") as bar:
            for chunk in np.array_split(samples, -(-len(samples) // 8)):
                media = np.maximum(unblur(chunk, model.blur), LOWEST_CONTRAST)
                misfits.extend(relative_misfit(modelled_data(media, test.acquisition), test.data([0])))
                bar.update(len(chunk))
        scores = {"num_media": 1, "num_samples": len(samples), "frequencies": test.acquisition.frequencies}
        return Outcome(scores, blur(test.media([0])[0], model.blur), samples[0], np.array(misfits))

    def _trained(self, case: Case) -> Model:
        if self._given:
            return self._given
        run, folder = self.run(case), self._model_folder(case)
        if (
            cost.share_left(run, folder)
            or not (folder / MODEL_FILE).exists()
            or trained_steps(folder / MODEL_FILE) < run.train.num_steps
        ):
            store.generate(*self._training_recipe(case))
            train_job(Job.of(run), folder)
        return self._load(folder)

    def _media(self, case: Case) -> int:
        return (
            min(self.preset.classical_media, self.preset.num_media) if case.model in METHODS else self.preset.num_media
        )

    def _training_recipe(self, case: Case) -> tuple[Recipe, Path]:
        """The recipe and the folder of the whole wideband training set, of which a case may use a part."""
        run = self.run(Case(case.trained_on or case.family, mri_grid=case.mri_grid))
        return run.data, self.folder / "data" / Path(run.data_path).name

    def _test_recipe(self, case: Case) -> tuple[Recipe, Path]:
        base = self.run(Case(case.family, mri_grid=case.mri_grid)).data
        acquisition: Acquisition = self._given.acquisition if self._given else base.acquisition
        counts = {"num_train": 0, "num_validation": 0, "num_test": self.preset.num_media}
        recipe = dataclasses.replace(base, acquisition=acquisition, order=case.order, **counts)  # type: ignore[arg-type]
        sizes = f"n{acquisition.grid_size}-order{case.order}-test{recipe.num_test}"
        name = f"{case.family}{self._scans(case.family)}-{sizes}{self.suffix}"
        return recipe, self.folder / "data" / name

    def _test_data(self, case: Case) -> Measurements:
        recipe, folder = self._test_recipe(case)
        store.generate(recipe, folder)
        return store.open_split(folder, "test")

    def _model_folder(self, case: Case) -> Path:
        return self.folder / "models" / self._training_name(case)

    def _outcome_path(self, case: Case, misfits: bool) -> Path:
        """The file of a case's scores. Its name holds all that they depend on, but for the folder's shared preset."""
        size = (
            f"misfits{self.preset.posterior_samples}" if misfits else f"{self._media(case)}x{self.preset.num_samples}"
        )
        sampler = zlib.crc32(repr(choose_sampler(self.preset.sampler)).encode())
        test = f"{case.family}-order{case.order}-noise{case.noise:g}-{size}-sampler{sampler:08x}"
        return self.folder / "scores" / f"{self._training_name(case)}-on-{test}{self.suffix}.h5"

    def _training_name(self, case: Case) -> str:
        family, frequency = case.trained_on or case.family, f"-f{case.frequency:g}" if case.frequency else ""
        recipe = "-fast" if self.preset.fast and not self._given and case.model not in METHODS else ""
        return f"{family}{case.mri_grid or ''}{self._scans(family)}-{case.model}{recipe}-{case.num_train}{frequency}"

    def _scans(self, family: str) -> str:
        """A suffix for file names that tells the user's MRI volumes from the template, and from any other volumes."""
        return self._scans_suffix if family == "mri" else ""

    @functools.cached_property
    def _scans_suffix(self) -> str:
        return f"-{content_checksum(self._mri, mri_files.SUFFIXES):08x}" if self._mri else ""


@functools.lru_cache(maxsize=64)
def _training_cost(run: Run) -> cost.Cost:
    return cost.training_cost(Job.of(run))


_simulation_seconds = functools.cache(cost.simulation_seconds)
