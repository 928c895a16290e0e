"""The last step in training a `gauss_newton` model: its error bars and its alarm, from inverted validation data."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bpdiff.media.blur import blur, unblur
from bpdiff.metrics.pointwise import coverage
from bpdiff.models.calibration import Calibration
from bpdiff.models.familiarity import Familiarity
from bpdiff.models.model import SamplingOptions, draw_samples
from bpdiff.models.model_file import load_model, save_model
from bpdiff.training.examples import SurrogateExamples
from bpdiff.training.validation import Validation

_MEDIA, _SAMPLES, _NOISE, _PAIRS = 24, 16, 0.2, 600
# For a calibrated Gaussian, mean ± this many std of 16 samples holds 90%: Student's 1.753 × √(17/15).
_DEVIATIONS, _COVERAGE = 1.866, 0.9
_WIDEST = 8.0


def add_trust(path: Path, examples: SurrogateExamples, validation: Validation) -> None:
    model = load_model(path)
    if model._calibration:
        return
    exact, noisy = validation.inputs(_MEDIA), validation.inputs(_MEDIA, _NOISE)
    indices = range(len(exact))
    truth = blur(validation.measurements.media(indices), model.blur)

    def least(inputs: np.ndarray, calibration: Callable[[float], Calibration]) -> Calibration:
        samples = unblur(draw_samples(model, inputs, SamplingOptions(_SAMPLES)), model.blur)
        low, high = 0.0, _WIDEST
        for _ in range(12):
            middle = (low + high) / 2
            widened = blur(calibration(middle).widened(samples, inputs, indices, seed=0), model.blur)
            # The median, so that one failed inversion cannot widen every error bar.
            low, high = (
                (middle, high) if np.median(coverage(widened, truth, _DEVIATIONS)) < _COVERAGE else (low, middle)
            )
        return calibration(low)

    first = least(exact, lambda size: Calibration(size, 0.0))
    calibration = least(noisy, lambda size: Calibration(first.exact, size))
    familiarity = Familiarity.fit(examples.some_inputs(_PAIRS), np.concatenate([exact, noisy]))
    save_model(dataclasses.replace(model, _calibration=calibration, _familiarity=familiarity), path)
