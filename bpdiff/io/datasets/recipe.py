"""What a data set is made of."""

import dataclasses
import math
import numbers
from typing import Any

from bpdiff.errors import BpdiffError, choice, require_choice, require_integer
from bpdiff.media.families import FAMILIES, SPLITS
from bpdiff.physics.acquisition import Acquisition, is_paper_ring, require_fields_at_antennas
from bpdiff.physics.forward import simulate
from bpdiff.physics.green.stencil import ORDERS
from bpdiff.physics.solvers.interface import SOLVER_NAMES
from bpdiff.typing import Data, Media

MOST_MEDIA = 10**7  # of a split
# Volumes of brain slices; media on the grid; and a prior's images, which may have any size and background.
FROM_FILES = ("mri", "files", "images")
OWN_MEDIA = "own"  # the family of media that were given in Python; `media` then holds their checksum


@dataclasses.dataclass(frozen=True)
class Recipe:
    """Everything that determines a data set: its acquisition, its media, the sizes of its splits and the solver.

    `family` names a random family, or is one of `FROM_FILES`, for media that are read from the path `media`. Files may
    hold fewer media than the counts ask for. `background_value` is that of a prior's images, where the user states it.
    """

    acquisition: Acquisition
    family: str = "squares"
    media: str = ""
    num_train: int = 21000
    num_validation: int = 64
    num_test: int = 500
    order: int = 8
    seed: int = 0
    solver: str = "auto"
    background_value: float | None = None

    def __post_init__(self) -> None:
        require_fields_at_antennas(
            self.acquisition, "Training", "The shipped model 'general' takes such data as it is."
        )
        object.__setattr__(self, "family", choice("family", self.family, (*FAMILIES, *FROM_FILES, OWN_MEDIA)))
        object.__setattr__(self, "solver", choice("solver", self.solver, SOLVER_NAMES))
        require_choice("stencil order", self.order, ORDERS)
        require_integer("data.seed", self.seed, 0)
        for split, count in self.counts.items():
            require_integer(f"data.num_{split}", count, 0, MOST_MEDIA)
        if self.family in ("files", "images") and not self.media:
            raise BpdiffError(f"The family {self.family!r} has no media. Name them with --config.data.media=PATH.")
        if (value := self.background_value) is not None:
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise BpdiffError(f"background_value is {value!r:.40}. Give the one number that empty space has.")
            object.__setattr__(self, "background_value", float(value))

    @property
    def counts(self) -> dict[str, int]:
        return dict(zip(SPLITS, (self.num_train, self.num_validation, self.num_test), strict=True))

    def data_of(self, media: Media) -> Data:
        """The data of these media.

        The paper defines those of brain slices on the stated grid, which at five points a wavelength is far from
        converged. Refining them would give another data set than the paper's, at hundreds of times the cost.
        """
        refinement = 1 if self.family == "mri" and is_paper_ring(self.acquisition) else None
        return simulate(media, self.acquisition, solver=self.solver, order=self.order, refinement=refinement)

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Recipe":
        return cls(**{**fields, "acquisition": Acquisition(**fields["acquisition"])})
