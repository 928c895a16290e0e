"""The ten studies. Each is the rows of a table, in the paper's own sizes; a preset scales them."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

from bpdiff.experiments.presets import DETERMINISTIC, Preset
from bpdiff.media.families import PAPER_FAMILIES
from bpdiff.training.variants import PAPER_MODELS

MAIN_MODEL = "equinet_cnn"
_DIFFUSION = tuple(name for name in PAPER_MODELS if name not in DETERMINISTIC)


@dataclasses.dataclass(frozen=True)
class Case:
    """A model or classical method, what it was trained on, and what it is tested on."""

    family: str
    model: str = MAIN_MODEL
    trained_on: str = ""  # the family of the training data, if it is not `family`
    num_train: int = 21000
    mri_grid: int = 0
    frequency: float = 0  # the single frequency that is used, or 0 for all
    order: int = 8
    noise: float = 0


@dataclasses.dataclass(frozen=True)
class Study:
    title: str
    cases: Callable[[Preset], Iterable[Case]]
    varies: str = "model"  # the field of Case along the chart's axis
    takes_model: bool = False
    misfits: bool = False  # many samples of one medium, scored by their data misfit


def _each(preset: Preset, field: str, values: Iterable[Any], models: Iterable[str] = (MAIN_MODEL,)) -> list[Case]:
    cases = [Case(family, model) for family in preset.families for model in models]
    return [dataclasses.replace(case, **{field: value}) for case in cases for value in values]


STUDIES = {
    "comparison": Study(
        "Diffusion against deterministic networks and classical methods",
        lambda preset: _each(preset, "model", (MAIN_MODEL, "b_equinet_cnn", *DETERMINISTIC, "fwi", "least_squares")),
    ),
    "resolution": Study(
        "Brain slices at several resolutions",
        lambda preset: [Case("mri", mri_grid=size) for size in preset.mri_grids],
        varies="mri_grid",
    ),
    "sample_complexity": Study(
        "Fewer training media, for the same number of steps",
        lambda preset: _each(preset, "num_train", preset.train_sizes),
        varies="num_train",
    ),
    "posterior": Study(
        "Data misfit of the samples of one medium",
        lambda preset: _each(preset, "frequency", (2.5, 5, 10, 0)),
        varies="frequency",
        takes_model=True,
        misfits=True,
    ),
    "cycle_skipping": Study(
        "All frequencies against the highest alone",
        lambda preset: _each(preset, "frequency", (0, 10)),
        varies="frequency",
    ),
    "ablation": Study("Other latents and score networks", lambda preset: _each(preset, "model", _DIFFUSION)),
    "inverse_crime": Study(
        "Test data from another stencil than the training data",
        lambda preset: _each(preset, "order", (4, 6, 8)),
        varies="order",
        takes_model=True,
    ),
    "noise": Study(
        "Noise in the test data",
        lambda preset: _each(preset, "noise", (0, 0.1, 0.2, 0.4), (MAIN_MODEL, *DETERMINISTIC)),
        varies="noise",
        takes_model=True,
    ),
    "mixed": Study(
        "One model for all three families",
        lambda preset: [
            Case(family, model, "mixed") for family in PAPER_FAMILIES for model in (MAIN_MODEL, *preset.mixed_baselines)
        ],
    ),
    "generalization": Study(
        "A model of squares on other families",
        lambda _: [Case(family, trained_on="squares") for family in PAPER_FAMILIES],
        varies="family",
        takes_model=True,
    ),
}
