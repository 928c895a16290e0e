"""Gauss–Newton on another group's simulated ultrasound ring, from its raw file and a geometry file.

The file is RecordedData.mat of the repository Alighieri1231/WaveformInversionUST (MIT licence): the total field of a
breast phantom at 256 transceivers, with an unknown strength for each source.
"""

import argparse
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import scipy.interpolate

import bpdiff
from benchmarks.truth.moments import cell_means
from benchmarks.truth.rig import circle
from bpdiff import metrics

WATER = 1500  # metres a second
# The authors' solver put each element on the nearest point of its grid, up to a twentieth of a wavelength from x_circ.
THEIR_SPACING, RADIUS = 0.3e-3, 366  # metres, and spacings
ELEMENTS = THEIR_SPACING * np.round(-circle(256, RADIUS)).view(float).reshape(-1, 2)
GEOMETRY = f"""
total = "REC_DATA"
axes = ["source", "receiver"]
frequencies = "f"
time_convention = "exp(+iwt)"
length_unit = "m"
wave_speed = {WATER}
width = 0.15
grid_size = 200
source_kind = "line"
sources = {ELEMENTS.tolist()}
receivers = {ELEMENTS.tolist()}
"""


def true_contrast(path: Path, acquisition: bpdiff.Acquisition) -> np.ndarray:
    with h5py.File(path) as file:
        speed = scipy.interpolate.RegularGridInterpolator((file["x"][()].ravel(), file["y"][()].ravel()), file["C"][()])
    return cell_means(lambda z: (WATER / speed((z.real, z.imag))) ** 2 - 1, acquisition.coordinates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--picture", type=Path, help="where to save one")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        geometry = Path(folder) / "ring.toml"
        geometry.write_text(GEOMETRY, encoding="utf-8")
        (data,), acquisition, _ = bpdiff.load_data(flags.file, geometry=geometry)
    truth, began = true_contrast(flags.file, acquisition), time.process_time()
    result = bpdiff.invert(data, acquisition, method="gauss_newton")
    seconds, error = time.process_time() - began, metrics.rrmse(metrics.blur(result.eta), metrics.blur(truth))
    print(f"RRMSE {float(error):.1%}, misfit {result.misfit[0]:.1%}, {seconds:.0f} s of processor time")
    if flags.picture:
        result.plot(truth).savefig(flags.picture)


if __name__ == "__main__":
    main()
