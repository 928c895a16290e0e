"""Measurements that are dozens of wavelengths across. None was made by bpdiff's solver.

`ultrasound` is RecordedData.mat of the repository Alighieri1231/WaveformInversionUST (MIT licence): the total field of
a breast phantom at 256 transceivers, with an unknown strength for each source. `optical_cell` is
fdtd_2d_sino_A100_R13.zip of RI-imaging/ODTbrain (Müller, Schürmann and Guck; CC BY 4.0). The others are exact series.
"""

import tempfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import scipy.interpolate
import scipy.ndimage

import bpdiff
from benchmarks.rig_cases import Case, acquisition_of, noisy, recorded, with_contrasts
from tests.oracles import discs
from tests.oracles.moments import cell_means
from tests.oracles.rig import Rig, circle
from tests.oracles.scenes import disc_scene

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


MEDIUM, PIXELS_A_WAVELENGTH = 1.333, 13  # of the optical cell, whose lengths are in wavelengths of the vacuum
REFOCUSED_TO = 0.5


def ultrasound(path: Path) -> Case:
    with tempfile.TemporaryDirectory() as folder:
        geometry = Path(folder) / "ring.toml"
        geometry.write_text(GEOMETRY, encoding="utf-8")
        (data,), acquisition, _ = bpdiff.load_data(path, geometry=geometry)
    with h5py.File(path) as file:
        speed = scipy.interpolate.RegularGridInterpolator((file["x"][()].ravel(), file["y"][()].ravel()), file["C"][()])
    return Case(data, acquisition, cell_means(lambda z: (WATER / speed((z.real, z.imag))) ** 2 - 1, acquisition.x))


def optical_cell(path: Path, focus: float = REFOCUSED_TO) -> Case:
    """`focus` is the distance from the axis at which the file's line is taken to be."""
    with zipfile.ZipFile(path) as archive:
        angles, real, imaginary, index = (
            np.loadtxt(archive.open(f"fdtd_{name}.txt")) for name in ("angles", "real", "imag", "phantom")
        )
    optics, pixels = {"wavelength": 1, "pixel_size": 1 / PIXELS_A_WAVELENGTH, "refractive_index": MEDIUM}, len(index)
    data, acquisition = bpdiff.from_sinogram(real + 1j * imaginary, angles, focus=focus, **optics)

    def contrast(z: np.ndarray) -> np.ndarray:
        places = np.array([z.imag, z.real]) * PIXELS_A_WAVELENGTH + (pixels - 1) / 2
        return scipy.ndimage.map_coordinates((index / MEDIUM) ** 2 - 1, places, order=0)

    return Case(data, acquisition, cell_means(contrast, acquisition.x))


def _weak_discs(wavelengths: float) -> list[discs.Disc]:
    """A disc scene whose contrasts fall with the size, so that each disc delays a wave by up to a fifth of a period."""
    return with_contrasts(disc_scene(np.random.default_rng(0)), lambda eta: eta * 2.4 / wavelengths)


def _grid(wavelengths: float) -> dict:
    return {"frequencies": [wavelengths], "grid_size": int(5 * wavelengths) + 8}


def ring_of_discs(wavelengths: float, transceivers: int) -> Case:
    ring = circle(transceivers, 0.8)
    return recorded(np.random.default_rng(0), _weak_discs(wavelengths), Rig(ring, ring), **_grid(wavelengths))


def ring_with_gaps(wavelengths: float, transceivers: int, grid_size: int, neighbours: int) -> Case:
    """With 2% noise. No transceiver hears itself, or so many neighbours on either side."""
    ring, steps = circle(transceivers, 0.8), np.subtract.outer(*2 * [np.arange(transceivers)]) % transceivers
    scene, heard = _weak_discs(wavelengths), np.minimum(steps, transceivers - steps) > neighbours
    acquisition = acquisition_of(Rig(ring, ring), frequencies=[wavelengths], grid_size=grid_size, mask=heard)
    data = bpdiff.add_noise(heard * discs.scattered(scene, Rig(ring, ring), 2 * np.pi * wavelengths)[None], 0.02)
    return Case(data, acquisition, cell_means(lambda z: discs.contrast_at(scene, z), acquisition.x))


def turning_detector(wavelengths: float, angles: int, pixels: int) -> Case:
    """Plane waves, and a line of pixels behind the discs that turns with them."""
    scene, travel = _weak_discs(wavelengths), circle(angles, 1)
    rig = Rig(travel, travel[:, None] * (0.75 + 1j * np.linspace(-0.75, 0.75, pixels)), plane=True)
    acquisition = acquisition_of(rig, **_grid(wavelengths))
    data = noisy(np.random.default_rng(0), discs.scattered(scene, rig, 2 * np.pi * wavelengths)[None])
    return Case(data, acquisition, cell_means(lambda z: discs.contrast_at(scene, z), acquisition.x))
