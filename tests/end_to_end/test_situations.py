"""What a user in Python is told of a common slip, and the forms of input that mean what they seem to."""

import warnings

import numpy as np
import pytest

import bpdiff
from tests.support import SMALL_RING


@pytest.fixture(scope="module")
def data():
    return bpdiff.simulate(0.1 * bpdiff.random_media("squares", 1, grid_size=16)[0], SMALL_RING)


def test_a_numpy_mask_marks_unmeasured_pairs(data):
    hidden = np.broadcast_to(np.eye(16, dtype=bool), data.shape)
    masked = np.ma.masked_array(np.where(hidden, 1e3, data), hidden)
    found, expected = (bpdiff.invert(given, SMALL_RING, method="fbp") for given in (masked, masked.filled(np.nan)))
    np.testing.assert_array_equal(found.eta, expected.eta)


def test_moduli_of_a_complex_type_are_warned_of(data):
    with pytest.warns(UserWarning, match="moduli without their phase"):
        bpdiff.invert(abs(data) + 0j, SMALL_RING, method="fbp")


def test_none_is_no_bound(data):
    found, expected = (
        bpdiff.invert(data, SMALL_RING, method="gauss_newton", bounds=(0, top)) for top in (None, np.inf)
    )
    np.testing.assert_array_equal(found.eta, expected.eta)


def test_positions_that_are_taken_for_directions_are_warned_of():
    with pytest.warns(UserWarning, match="directions of plane waves"):
        bpdiff.Acquisition(sources=[[0.7, 0], [0, 0.7]])
    with warnings.catch_warnings(action="error"):
        assert bpdiff.Acquisition(sources=[[0.7, 0]], source_kind="plane") == bpdiff.Acquisition(sources=[[1, 0]])


def test_millimetres_beside_metres_a_second_are_named():
    with pytest.raises(bpdiff.BpdiffError, match="lengths in mm need a speed in mm/s"):
        bpdiff.Acquisition(width=60, wave_speed=1500, frequencies=[5e5])


def test_more_media_than_memory_holds_are_refused():
    with pytest.raises(bpdiff.BpdiffError, match="Draw fewer"):
        bpdiff.random_media("squares", 10**9)


@pytest.mark.parametrize("method", ["fbp", "least_squares"])
def test_a_linear_image_of_data_in_an_instruments_scale_is_shown_as_a_shape(data, method):
    with pytest.warns(UserWarning, match="not its values. The data are too small"):
        figure = bpdiff.invert(1e-9 * data, SMALL_RING, method=method).plot()
    assert figure.axes[0].images[0].get_array().max() == 1
