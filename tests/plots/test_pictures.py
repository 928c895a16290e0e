"""What the colours of a picture show."""

import numpy as np
import pytest

import bpdiff
from bpdiff.physics.quantities import quantities
from bpdiff.plots.images import plot_estimate, plot_posterior
from bpdiff.plots.studies import Entry, plot_comparison
from tests.support import SMALL_RING

MICROWAVES = bpdiff.Acquisition(grid_size=16, frequencies=[1e9], wave_speed=3e8, width=0.1, length_unit="m")
SQUARE = np.pad(np.ones((8, 8), np.float32), 4)
NOISE = np.random.default_rng(0).uniform(-1, 1, (4, 16, 16)).astype(np.float32)


def contrasts(figure):
    """For each panel, the share of its colour scale that its values cover."""
    return [np.ptp(image.norm(image.get_array())) for ax in figure.axes for image in ax.images]


def pictures(samples, truth, acquisition):
    return [
        plot_posterior(samples, truth, acquisition),
        plot_posterior(samples, None, acquisition),
        plot_estimate(samples[0], truth, acquisition),
        plot_estimate(samples[0], None, acquisition),
        plot_comparison("study", [Entry("squares", "method", truth, samples[0], 0.1, 0.1)]),
    ]


@pytest.mark.parametrize("acquisition", [SMALL_RING, MICROWAVES])
@pytest.mark.parametrize("truth", [0 * SQUARE, 1e-6 * SQUARE])
def test_a_residue_looks_empty_in_every_panel(truth, acquisition):
    for figure in pictures(1e-6 * NOISE, truth, acquisition):
        assert max(contrasts(figure)) < 0.01 and not any("nan" in ax.get_title() for ax in figure.axes)


def test_a_weak_medium_and_its_errors_stay_visible():
    for figure in pictures(1e-3 * SQUARE + 2e-4 * NOISE, 1e-3 * SQUARE, SMALL_RING):
        assert contrasts(figure)[0] > 0.7 and min(contrasts(figure)) > 0.2


def test_microwaves_in_a_lossy_liquid_show_its_permittivity_and_conductivity():
    k = 2e9 * np.pi / 299792458 * np.sqrt(40 + 1j * 0.5 / (2e9 * np.pi * 8.8541878e-12))  # ε = 40 and 0.5 S/m at 1 GHz
    bath = bpdiff.Acquisition(
        frequencies=[1e9], wave_speed=2e12 * np.pi / k.real, attenuation=k.imag / 1e3, width=100, length_unit="mm"
    )
    permittivity, conductivity = quantities(np.array([0, 0.5]), 0, bath)
    np.testing.assert_allclose([permittivity.values, conductivity.values], [[40, 60], [0.5, 0.75]], rtol=1e-6)


def test_ultrasound_shows_speed_and_attenuation():
    water = bpdiff.Acquisition(frequencies=[1e6], wave_speed=1500, width=0.01, length_unit="m")
    eta = (1500 / 1540 + 1j * 1500 / (2e6 * np.pi) * 50 / 8.6859) ** 2 - 1  # 1540 m/s and 0.5 dB/cm
    speed, attenuation = quantities(np.array(eta.real), eta.imag, water)
    np.testing.assert_allclose([speed.values, attenuation.values], [1540, 0.5], rtol=1e-4)
