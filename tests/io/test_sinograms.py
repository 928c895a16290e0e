"""Optical tomography, from the exact pictures of a sphere and of discs."""

import dataclasses

import numpy as np
import pytest
import tifffile

import bpdiff
from bpdiff.inverse.optimisers import gauss_newton
from bpdiff.physics.optics.phase import unwrapped_phases
from tests.oracles import discs, moments, spheres
from tests.oracles.rig import Rig
from tests.support import command, datasets, relative_error

OPTICS = {"wavelength": 0.6, "pixel_size": 0.1, "refractive_index": 1.2}  # so five pixels a wavelength of 0.5
K = 4 * np.pi
ANGLES = np.sort(np.random.default_rng(0).uniform(0, 2 * np.pi, 24))
SPHERE = spheres.Sphere((0.2, -0.15, 0.1), (0.4, 0.8), (0.03, 0.06))


def scene(contrast):
    return [
        discs.Disc(0.5 + 0.25j, (0.35, 0.8), (contrast / 2, contrast)),
        discs.Disc(-0.9 - 0.5j, (0.4,), (contrast,)),
    ]


def pictures_of(bodies, focus=0.0, pixels=80):
    """The exact field on a long line behind the discs, taken back to the plane at `focus` as a lens would."""
    line, kappas = 0.1 * (np.arange(8 * pixels) - (8 * pixels - 1) / 2), 2 * np.pi * np.fft.fftfreq(8 * pixels, 0.1)
    back = (abs(kappas) < K) * np.exp(1j * (np.sqrt(abs(K**2 - kappas**2)) - K) * (focus - 4) - 4j * K)
    rigs = (Rig(np.array([1j * turn]), turn * (line + 4j), plane=True) for turn in np.exp(1j * ANGLES))
    fields = np.array([discs.scattered(bodies, rig, K)[:, 0] for rig in rigs]) * np.hanning(len(line)) ** 0.25
    return 1 + np.fft.ifft(np.fft.fft(fields) * back)[:, 7 * pixels // 2 : 9 * pixels // 2]


def truth_of(bodies, rig):
    return moments.cell_means(lambda points: discs.contrast_at(bodies, points), rig.x)


def inverted(data, rig):
    return bpdiff.invert(data, rig, method="gauss_newton")


@pytest.fixture(scope="module")
def weak():
    return pictures_of(scene(0.05))


@pytest.fixture(scope="module")
def of_sphere():
    return spheres.sinogram(SPHERE, K, ANGLES, (44, 52), 0.1)


def test_slices_give_the_pictures_of_a_sphere_that_delays_the_wave_by_more_than_half_a_period():
    sphere = spheres.Sphere((0.2, -0.3, 0.4), (1.5, 3.2), (0.05, 0.1))
    fields = spheres.sinogram(sphere, K, ANGLES[:2], (100, 110), 0.1, focus=1)
    data, rig = bpdiff.from_sinogram(fields, ANGLES[:2], focus=1, propagation="multislice", **OPTICS)
    assert relative_error(bpdiff.simulate(spheres.voxel_means(sphere, rig.x, rig.y, rig.z, 1), rig), data) < 0.04


def test_simulate_solves_the_whole_equation_where_slices_would_err():
    data, rig = bpdiff.from_sinogram(pictures_of(scene(0.4)), ANGLES, **OPTICS)
    by_slices = dataclasses.replace(rig, camera=dataclasses.replace(rig.camera, propagation="multislice"))
    full, sliced = (
        relative_error(bpdiff.simulate(truth_of(scene(0.4), rig).real, one), data) for one in (rig, by_slices)
    )
    assert full < 0.04 < 0.1 < sliced


def test_a_weak_object_is_imaged_by_slices_as_its_refractive_index(weak):
    result = inverted(*bpdiff.from_sinogram(weak, ANGLES, **OPTICS))
    index = 1.2 * np.sqrt(1 + truth_of(scene(0.05), result.acquisition).real)
    assert relative_error(result.refractive_index - 1.2, index - 1.2) < 0.12 and result.trusted
    assert "multi-slice" in result.reports[0] and result.acquisition.camera.propagation == "multislice"


@pytest.mark.slow
def test_a_strong_object_gets_the_full_solve_unless_slices_are_stated():
    fields = pictures_of(scene(0.3))
    result = inverted(*bpdiff.from_sinogram(fields, ANGLES, **OPTICS))
    assert "whole wave equation" in result.reports[0] and result.trusted
    assert relative_error(result.eta, truth_of(scene(0.3), result.acquisition)) < 0.1
    with pytest.warns(UserWarning, match="multi-slice propagation errs"):
        inverted(*bpdiff.from_sinogram(fields, ANGLES, propagation="multislice", **OPTICS))


@pytest.mark.slow
@pytest.mark.parametrize("propagation", [None, "full"])
def test_pixels_too_large_for_the_full_solve_still_get_it(propagation):
    fields, optics = pictures_of(scene(0.3)).reshape(-1, 40, 2).mean(-1), OPTICS | {"pixel_size": 0.2}
    result = inverted(*bpdiff.from_sinogram(fields, ANGLES, propagation=propagation, **optics))
    assert "whole wave equation" in result.reports[0] and result.misfit < 0.1
    assert relative_error(result.eta, truth_of(scene(0.3), result.acquisition)) < 0.15


def test_what_needs_the_whole_equation_names_the_remedy_for_large_pixels(weak):
    data, rig = bpdiff.from_sinogram(weak.reshape(-1, 40, 2).mean(-1), ANGLES, **OPTICS | {"pixel_size": 0.2})
    for refused in (bpdiff.forward_map, lambda rig: bpdiff.load_model("cells_prior").sample(data, acquisition=rig)):
        with pytest.raises(bpdiff.BpdiffError, match='propagation="full"'):
            refused(rig)


def test_a_lossless_body_is_found_where_the_background_says_that_it_absorbs(weak):
    data, rig = bpdiff.from_sinogram(weak, ANGLES, **OPTICS)
    truth = truth_of(scene(0.05), rig).real
    result = bpdiff.invert(data, rig, method="gauss_newton", background=(0.5 + 0.1j) * truth)
    assert result.misfit < 0.04 and result.absorption.sum() < 0.02 * truth.sum()


def test_the_index_of_the_medium_can_be_changed_and_what_knows_no_camera_says_so(weak):
    data, rig = bpdiff.from_sinogram(weak, ANGLES, **OPTICS)
    assert dataclasses.replace(rig, refractive_index=1.25).wave_speed == 0.8
    with pytest.raises(bpdiff.BpdiffError, match="from_sinogram"):
        bpdiff.calibrate(1 + data, rig)
    with pytest.raises(bpdiff.BpdiffError, match="a camera's sinogram"):
        bpdiff.invert(data, rig, method="fbp")


def test_a_camera_out_of_focus_or_off_the_axis_gives_the_same_data(weak, caplog):
    data, rig = bpdiff.from_sinogram(weak[:, 4:-4], ANGLES, **OPTICS)
    assert not caplog.text
    moved, _ = bpdiff.from_sinogram(weak[:, 8:], ANGLES, **OPTICS)
    assert relative_error(moved, data) < 0.05 and "axis of the turn lies at -0.4" in caplog.text
    refocused, other = bpdiff.from_sinogram(pictures_of(scene(0.05), 1)[:, 4:-4], ANGLES, focus=1, **OPTICS)
    assert relative_error(refocused, data) < 0.03 and other.camera == rig.camera


def test_a_phase_of_several_periods_is_unwrapped():
    y, x = np.ogrid[-1:1:60j, -1:1:70j]
    phase = 15 * np.exp(-8 * (x**2 + y**2))[None]
    np.testing.assert_allclose(unwrapped_phases(np.exp(1j * phase)), phase, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda fields: {"angles": -ANGLES}, "turns the other way.*Negate"),
        (lambda fields: {"fields": fields.conj()}, "turns the other way.*Conjugate"),
        (lambda fields: {"angles": np.degrees(ANGLES)}, "degrees"),
        (lambda fields: {"fields": fields.T}, "first axis"),
        (lambda fields: {"fields": np.angle(fields)}, "is real"),
        (lambda fields: {"fields": 300 * fields}, "not 1"),
        (lambda fields: {"fields": fields - 1}, "not 1"),
        (lambda fields: {"fields": np.where(abs(fields - 1) > 0.5, np.nan, fields)}, "NaN"),
        (lambda fields: {"wavelength": 600}, "one unit"),
        (lambda fields: {"propagation": "rytov"}, "multislice"),
    ],
)
def test_a_mistake_is_named(weak, change, message):
    with pytest.raises(bpdiff.BpdiffError, match=message):
        bpdiff.from_sinogram(**{"fields": weak, "angles": ANGLES} | OPTICS | change(weak))


@pytest.mark.slow
def test_intensities_serve_out_of_focus_and_leave_twin_images_in_focus(weak):
    holograms = bpdiff.Intensities(70 * abs(pictures_of(scene(0.05), 3, 160)) ** 2, 70)
    result = inverted(*bpdiff.from_sinogram(holograms, ANGLES, focus=3, **OPTICS))
    assert result.trusted and relative_error(result.eta, truth_of(scene(0.05), result.acquisition)) < 0.2
    data, rig = bpdiff.from_sinogram(bpdiff.Intensities(abs(weak) ** 2, 1), ANGLES, **OPTICS)
    with pytest.warns(UserWarning, match="twin images"):
        bpdiff.invert(data, rig, method="gauss_newton", settings=bpdiff.InversionSettings(max_hypotheses=1))


def test_every_way_to_save_a_sinogram_gives_the_same_data(weak, tmp_path):
    data, rig = bpdiff.from_sinogram(weak, ANGLES, **OPTICS)
    optics = "".join(f"{name} = {value}\n" for name, value in OPTICS.items())
    ways = [
        ({"sinogram": weak, "angles": ANGLES}, ""),
        ({"phase": np.angle(weak), "amplitude": abs(weak), "angles": ANGLES}, ""),
        ({"total": 3j * weak, "incident": np.full(80, 3j), "phi": ANGLES}, 'angles = "phi"'),
        (
            {"a": 100 * weak.real, "b": 100 * weak.imag},
            f'real = "a"\nimag = "b"\nincident = 100\nangles = {ANGLES.tolist()}',
        ),
    ]
    for arrays, keys in ways:
        np.savez(tmp_path / "scan.npz", **arrays)
        (tmp_path / "scan.toml").write_text(optics + keys)
        read, acquisition, _ = bpdiff.load_data(tmp_path / "scan.npz")
        assert acquisition == rig and relative_error(read[0], data) < 1e-5
    (tmp_path / "scan.toml").write_text(optics)
    with pytest.raises(bpdiff.BpdiffError, match="unclear which arrays"):
        bpdiff.load_data(tmp_path / "scan.npz")


@pytest.mark.slow
def test_one_command_makes_a_volume_and_goes_on_from_where_it_was_killed(of_sphere, tmp_path, monkeypatch, capsys):
    np.savez(tmp_path / "scan.npz", fields=of_sphere, angles=ANGLES)
    words = [
        "--data",
        tmp_path / "scan.npz",
        *(f"--{name}={value}" for name, value in OPTICS.items()),
        "--length_unit=um",
    ]
    invert = ["invert", "--method", "gauss_newton", *words, "--output", tmp_path / "out"]
    target, starts = gauss_newton._target, []

    def killed_in_third_step(likelihood, *rest):
        starts.append(likelihood.eta)
        if len(starts) == 3:
            raise SystemError
        return target(likelihood, *rest)

    monkeypatch.setattr(gauss_newton, "_target", killed_in_third_step)
    with pytest.raises(SystemError):
        command(*invert)
    command(*invert)
    np.testing.assert_array_equal(starts[3], starts[2])
    result = datasets(tmp_path / "out/reconstruction.h5")
    truth = spheres.voxel_means(SPHERE, result["x"], result["y"], result["z"])
    assert relative_error(result["eta"][0], truth) < 0.15 and result["trusted"].all()
    np.testing.assert_allclose(
        tifffile.imread(tmp_path / "out/reconstruction_0.tif"), result["refractive_index"][0], rtol=1e-6
    )
    assert sorted(path.suffix for path in (tmp_path / "out").iterdir()) == [".h5", ".png", ".tif"]
    command("sample", "--model", "general", *words, "--num_samples", 2, "--output", tmp_path / "drawn")
    assert datasets(tmp_path / "drawn/posterior.h5")["std"].shape == result["eta"].shape
    for path in (tmp_path / "drawn/posterior.h5", tmp_path / "scan.npz"):
        command("info", path, *words[2:], "--layout", tmp_path / "layout.png", "--overwrite")
    assert capsys.readouterr().out.count("a camera of 22×26 pixels") >= 5
