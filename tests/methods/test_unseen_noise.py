"""A model of the paper's method knows how much noise it has seen."""

import dataclasses

import numpy as np
import pytest
from flax import nnx

import bpdiff
from bpdiff import nn
from bpdiff.training.config import load_run

RING = bpdiff.Acquisition(grid_size=16, frequencies=[0.5])
MEDIA = bpdiff.random_media("squares", 9, grid_size=16)


class Zero(nnx.Module):
    def __call__(self, noisy, c_noise, latent):
        return 0 * noisy


def is_warned(model, data):
    return ["more noise" in " ".join(reasons) for reasons in model.sample(data, 2, num_steps=2).reasons]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_more_noise_than_in_training_or_calibration_is_a_warning_that_the_models_file_keeps(tmp_path):
    method, exact = bpdiff.BackProjectionDiffusion(nn.Analytical(RING), Zero()), bpdiff.simulate(MEDIA, RING)

    def saved_and_opened(model):
        model.save(tmp_path, overwrite=True)
        return bpdiff.load_model(tmp_path, method=method)

    unknown = bpdiff.Model.from_method(method, media=MEDIA, data=exact)
    run = load_run("squares", {"train.noise": "0,0.1"}).record() | {"own_functions": []}
    trained = saved_and_opened(dataclasses.replace(unknown, origin={"run": run}))
    noisy = [bpdiff.add_noise(exact, level) for level in (0.1, 0.3, 0.8)]
    one_of_each = np.stack([data[0] for data in noisy])
    assert is_warned(unknown, one_of_each) == [False] * 3 and is_warned(trained, one_of_each) == [False, True, True]
    calibrated = saved_and_opened(trained.calibrated_on(MEDIA, noisy[1], num_samples=2, num_steps=2))
    assert is_warned(calibrated, one_of_each) == [False, False, True]
