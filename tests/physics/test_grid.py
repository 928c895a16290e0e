import numpy as np

import bpdiff


def test_the_grid_of_an_acquisition_has_its_points_with_y_first():
    acquisition = bpdiff.Acquisition(grid_size=9, width=2, centre=(10, 20), frequencies=[0.5])
    grid = acquisition.grid
    assert (grid.shape, grid.size, grid.batch_of((5, 3, 9, 9))) == ((9, 9), 81, (5, 3))
    np.testing.assert_allclose([grid.coordinates(0), grid.coordinates(1)], np.linspace([19, 9], [21, 11], 9).T)
