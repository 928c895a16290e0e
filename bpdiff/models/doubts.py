"""What a model gives cause to doubt in its samples, beyond the fits that they came from."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bpdiff.inverse.fit import Findings
from bpdiff.methods.method import Method
from bpdiff.metrics.conformal import Conformal
from bpdiff.models.sampling import SamplingOptions

# The truth's own χ² is 1 ± 1/√N for N data. On very precise data, the errors of a small network and of the grid
# alone bring that of the samples to 1.7.
_HIGHEST_CHI_SQUARE, _DEVIATIONS = 2, 5


def with_doubts(found: Findings, doubts: Sequence[str]) -> Findings:
    return dataclasses.replace(found, doubts_of_samples=(*found.doubts_of_samples, *doubts))


def doubts_of_error_bars(
    method: Method, conformal: Conformal | None, options: SamplingOptions, sampling: Mapping[str, Any]
) -> list[str]:
    """The reasons why the error bars of samples that are drawn in this way may not hold, whatever the medium.

    `sampling` is what `how_drawn` gives. A conformal calibration of just that way supersedes the method's own.
    """
    if conformal is None:
        return method.caveats(options.sampler_for(method), options.blur)
    if changed := [name for name, value in conformal.sampling.items() if sampling.get(name) != value]:
        return [
            f"These samples differ from those of `calibrated_on` in their {' and '.join(changed)}, so the intervals' "
            f"guarantee does not hold. Draw {conformal.sampling['num_samples']} in that way, or calibrate again."
        ]
    return []


def doubts_of_chi_square(found: Findings, chi_square: float) -> list[str]:
    """A doubt if samples that were drawn to fit the data have too large a mean χ²."""
    assert found.noise is not None
    if chi_square <= _HIGHEST_CHI_SQUARE + _DEVIATIONS / np.sqrt(np.isfinite(found.noise).sum()):
        return []
    return [
        f"The samples do not fit the data: their χ² is {chi_square:.3g}, where noise alone gives 1. The medium may be "
        "unlike the prior's images, the noise larger than stated, or the sampler's steps too few. Try more steps, and "
        "compare with what `bpdiff invert` finds."
    ]
