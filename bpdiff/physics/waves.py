"""Which model of the waves serves an acquisition: the whole wave equation, or multi-slice propagation."""

from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.full_wave import on_modes
from bpdiff.physics.linearisation import Linearisation
from bpdiff.physics.optics.multislice import MultiSlice
from bpdiff.physics.scattering import Scattering, keeping_latest


def takes_slices(acquisition: Acquisition) -> bool:
    """True for a camera, unless it states the full solve. An inversion states that where the medium calls for it."""
    return acquisition.camera is not None and acquisition.camera.propagation != "full"


@keeping_latest
def about_empty_space(acquisition: Acquisition, kind: type[Scattering], /) -> tuple[Linearisation, ...]:
    """Gauss–Newton's start: a `Linearisation` for each frequency."""
    return MultiSlice.about_empty_space(acquisition) if takes_slices(acquisition) else on_modes(acquisition, kind)
