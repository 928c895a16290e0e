"""What a result says where the data cannot tell a medium from its mirror image."""

import numpy as np

from bpdiff.inverse.fit import Fit
from bpdiff.physics.acquisition import Acquisition, is_volume
from bpdiff.physics.mirror import Mirror
from bpdiff.typing import Image

_MIRRORED = (
    "All antennas lie {0}, so the data cannot tell its sides apart. Each object may "
    "be on either side. An estimate shows one choice. If the whole mirror image fits in the {1}, and no background "
    "is given, `general` and priors mirror every other sample, so their mean has each object twice. Move the {1} "
    "to the target's side with `centre`, or add an antenna elsewhere."
)


def mirror_ambiguity(eta: Image, acquisition: Acquisition) -> list[str]:
    """A warning if a clear share of the image has a mirror image in the square that no antenna could tell from it."""
    mirror = Mirror.of(acquisition)
    where = (
        "in one plane through the imaged cube" if is_volume(acquisition) else "on one line through the imaged square"
    )
    return [_MIRRORED.format(where, acquisition.grid.name)] if mirror and mirror.is_ambiguous(eta) else []


def equally_likely_mirror(fit: Fit) -> Mirror | None:
    """The mirror that takes the fitted medium to another one with the same data, if there is one."""
    if fit.eta is None or not (mirror := Mirror.of(fit.acquisition)):
        return None
    medium = np.abs(fit.eta) + (0 if fit.absorption is None else np.abs(fit.absorption))
    medium = medium + (0 if fit.density is None else np.abs(fit.density - 1))
    return mirror if mirror.is_ambiguous(medium) and mirror.keeps_inside(medium) else None
