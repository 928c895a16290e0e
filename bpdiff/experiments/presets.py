"""The sizes at which the studies run."""

import dataclasses
from typing import Any

from bpdiff.media.families import PAPER_FAMILIES

DETERMINISTIC = ("equinet", "b_equinet", "widebnet", "switchnet")


@dataclasses.dataclass(frozen=True)
class Preset:
    """The sizes at which every study runs, from a smoke test to the paper's own.

    `train_sizes` and `mri_grids` map the paper's values to the ones used. `fields` override every training config. With
    `fast`, every model is trained with the variant "fast" instead of the paper's recipe.
    """

    families: tuple[str, ...]
    grid_size: int
    train_sizes: dict[int, int]
    mri_grids: dict[int, int]
    num_media: int
    num_samples: int
    classical_media: int
    posterior_samples: int
    fields: dict[str, Any]
    diffusion_fields: dict[str, Any]
    mixed_baselines: tuple[str, ...] = DETERMINISTIC
    sampler: str | None = None
    fast: bool = False


PRESETS = {
    "smoke": Preset(
        families=("squares",),
        grid_size=16,
        train_sizes={2000: 8, 21000: 32},
        mri_grids={80: 16, 160: 24},
        num_media=4,
        num_samples=2,
        classical_media=2,
        posterior_samples=8,
        fields={"train.num_steps": 10, "train.batch_size": 4, "data.num_validation": 0, "model.depth": 1},
        diffusion_fields={"model.width": 16},
    ),
    "small": Preset(
        families=("squares",),
        grid_size=32,
        train_sizes={2000: 300, 21000: 3000},
        mri_grids={60: 24, 120: 40},
        num_media=100,
        num_samples=2,
        classical_media=10,
        posterior_samples=200,
        sampler="ancestral",
        mixed_baselines=("equinet", "widebnet"),
        fields={
            "train.num_steps": 2400,
            "train.ema_decay": 0.98,
            "train.checkpoint_every": 1200,
            "data.num_validation": 16,
        },
        diffusion_fields={"model.width": 32, "model.depth": 2},
        fast=True,
    ),
    "paper": Preset(
        families=PAPER_FAMILIES,
        grid_size=80,
        train_sizes={size: size for size in (1000, 2000, 4000, 8000, 16000, 21000)},
        mri_grids={size: size for size in (60, 80, 120, 160)},
        num_media=500,
        num_samples=8,
        classical_media=500,
        posterior_samples=500,
        fields={},
        diffusion_fields={},
    ),
}
