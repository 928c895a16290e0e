import json
import shutil
import subprocess
import sys

import h5py
import matplotlib.figure
import numpy as np
import pytest

import bpdiff
from bpdiff.media.blur import blur
from bpdiff.nn import backend
from tests.support import ROOT, SMALL_RING, command, datasets, posterior_of, relative_error

pytestmark = pytest.mark.slow

MEDIA = bpdiff.random_media("squares", 9, grid_size=16)


@pytest.fixture
def data_file(tmp_path):
    np.save(tmp_path / "media.npy", MEDIA)
    command("simulate", "--media", tmp_path / "media.npy", "--frequencies=0.5,1,2", "--output", tmp_path / "data.h5")
    return tmp_path / "data.h5"


@pytest.fixture(scope="module")
def model(trained):
    return bpdiff.load_model(trained)


def test_sample_streams_what_the_library_gives_at_once(trained, model, data_file, tmp_path):
    command(
        "sample", "--model", trained, "--data", data_file, "--num_samples=3", "--seed=7", "--output", tmp_path / "out"
    )
    stored, posterior = datasets(tmp_path / "out/posterior.h5"), model.sample(bpdiff.simulate(MEDIA, SMALL_RING), 3, 7)
    for name in ("samples", "mean", "std", "misfit", "novelty"):
        np.testing.assert_allclose(stored[name], getattr(posterior, name), atol=1e-5)
    assert stored["samples"].shape == (9, 3, 16, 16) and stored["misfit"].shape == (9, 3)
    np.testing.assert_allclose(stored["x"], np.linspace(-0.5, 0.5, 16))
    assert (tmp_path / "out/posterior_0.png").exists()


def test_seeds_batch_axes_and_accelerator_forms(trained, model, monkeypatch):
    data = bpdiff.simulate(MEDIA[:4].reshape(2, 2, 16, 16), SMALL_RING)
    samples = model.sample(data, 3).samples
    assert samples.shape == (2, 2, 3, 16, 16)
    np.testing.assert_array_equal(model.sample(data[0, 0], 3).samples, samples[0, 0])
    assert relative_error(model.sample(data, 3, seed=1).samples, samples) > 0.01
    monkeypatch.setattr(backend, "forms", lambda: backend.ACCELERATOR)
    assert relative_error(bpdiff.load_model(trained).sample(data, 3).samples, samples) < 1e-4


def test_a_right_answer_has_no_misfit_and_noise_is_not_novelty():
    ring = bpdiff.Acquisition(grid_size=40, frequencies=(1.25, 2.5))
    media = bpdiff.random_media("triangles", 2, grid_size=40)
    data, samples = bpdiff.simulate(media[0], ring), blur(media, 0.5)[:, None]
    assert posterior_of(samples[0], data, ring, 0.5).misfit.max() < 1e-3
    noisy = posterior_of(samples, np.stack(2 * [bpdiff.add_noise(data, 0.2)]), ring, 0.5)
    assert noisy.misfit[0].min() > 0.17 and noisy.novelty[0] < 0.1 and noisy.novelty[1] > 0.5


def test_a_picture_has_labelled_panels_and_takes_the_place_of_an_axis(model):
    figure = matplotlib.figure.Figure()
    left, right = figure.subplots(1, 2)
    assert model.sample(bpdiff.simulate(MEDIA[0], SMALL_RING), 3).plot(MEDIA[0], ax=right) is figure
    shown = [ax for ax in figure.axes if ax.images]
    assert len(shown) == 6 and all(ax.get_xlabel() and ax.images[0].colorbar for ax in shown) and left in figure.axes


def test_sample_without_flags_takes_the_latest_run(trained, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(trained, tmp_path / "runs/mine")
    for number in (1, 2):
        command("sample", "--num_samples=3")
        assert datasets(tmp_path / f"results/sample-{number}/posterior.h5")["mean"].shape == (1, 16, 16)


def test_evaluate_scores_against_the_blurred_truth(trained, model, tmp_path):
    command("evaluate", "--model", trained, "--num_samples=3", "--output", tmp_path)
    data, _, media = bpdiff.load_data(trained)
    pairs = zip(model.sample(data, 3).samples, blur(media, 0.5), strict=True)
    expected = np.mean([relative_error(sample, truth) for samples, truth in pairs for sample in samples])
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["rrmse"] == pytest.approx(expected, rel=1e-4) and metrics["num_media"] == 5
    assert all(metrics[name] > 0 for name in ("melr", "crps", "misfit", "sinkhorn_cost", "sinkhorn_divergence"))


def test_invert_writes_its_file_and_info_describes_everything(trained, data_file, tmp_path, capsys):
    command("invert", "--method=least_squares", "--data", data_file, "--num_media=2", "--output", tmp_path)
    assert "converged in" in capsys.readouterr().out
    stored = datasets(tmp_path / "reconstruction.h5")
    assert stored["eta"].shape == (2, 16, 16) and stored["misfit"].shape == (2, 3)
    facts = {trained: "60 of 60 steps", trained / "data": "40 train", data_file: "media: 9"}
    for path, fact in (facts | {tmp_path / "reconstruction.h5": "(2, 16, 16)"}).items():
        command("info", path, "--layout", tmp_path / "layout.png", "--overwrite")
        assert fact in capsys.readouterr().out


def test_results_are_never_overwritten_unasked(trained, data_file, tmp_path, refused):
    (tmp_path / "posterior.h5").write_text("mine")
    flags = ["sample", "--model", trained, "--num_samples=3", "--output", tmp_path]
    refused(*flags, saying=["--overwrite"])
    refused("simulate", "--media", tmp_path / "media.npy", "--output", data_file, saying=["--overwrite"])
    assert (tmp_path / "posterior.h5").read_text() == "mine"
    command(*flags, "--overwrite")
    assert h5py.is_hdf5(tmp_path / "posterior.h5")


def test_bad_data_get_one_message_and_leave_no_result(trained, data_file, tmp_path, refused):
    (tmp_path / "cut.h5").write_bytes(data_file.read_bytes()[:5000])
    (tmp_path / "notes.txt").write_text("hello")
    np.save(tmp_path / "large.npy", np.zeros((3, 20, 20), complex))
    command("simulate", "--media", tmp_path / "media.npy", "--frequencies=1,2,3", "--output", tmp_path / "high.h5")
    with h5py.File(shutil.copy(data_file, tmp_path / "newer.h5"), "r+") as file:
        file.attrs["format_version"] = 99
    with h5py.File(data_file, "r+") as file:
        file["data"][8, 0, 0, 0] = np.nan
    cases = {"absent": "does not exist", "cut.h5": "truncated", "notes.txt": "format", "large.npy": "(3, 16, 16)"}
    cases |= {
        "high.h5": "frequencies 1, 2, 3",
        "newer.h5": "Upgrade",
        "data.h5": "NaN or infinity in the data of medium 8",
    }
    for name, cause in cases.items():
        flags = ["--model", trained, "--num_samples=3", "--data", tmp_path / name, "--output", tmp_path / "out"]
        refused("sample", *flags, saying=[cause])
        assert not list(tmp_path.glob("out/*"))


def test_bad_models_and_flags_are_refused(trained, data_file, tmp_path, refused):
    (tmp_path / "model.h5").write_bytes((trained / "model.h5").read_bytes()[:20000])
    out = ["--output", tmp_path / "out"]
    refused("sample", "--model", tmp_path, *out, saying=["truncated"])
    refused("sample", "--model", data_file, *out, saying=["a model is needed"])
    refused("sample", "--model", trained, "--sampler=euler", *out, saying=["euler_maruyama"])
    refused("sample", "--model", trained, "--num_samples=2000000000", *out, saying=["needs about"])
    refused("sample", "--model=generall", *out, saying=["shepp_logan, general"])
    refused("sample", "--nonsense", saying=["--help"])
    np.save(tmp_path / "alone.npy", bpdiff.simulate(MEDIA, SMALL_RING))
    refused("evaluate", "--model", trained, "--data", tmp_path / "alone.npy", *out, saying=["no true media"])


def test_a_write_that_runs_out_of_room_keeps_the_earlier_file(data_file, tmp_path):
    before = data_file.read_bytes()
    words = ["simulate", "--media", tmp_path / "media.npy", "--frequencies=1,2", "--output", data_file, "--overwrite"]
    program = "import resource as r, runpy; r.setrlimit(r.RLIMIT_FSIZE, (20000, 20000)); runpy.run_module('bpdiff')"
    result = subprocess.run([sys.executable, "-c", program, *words], capture_output=True, text=True)
    assert result.returncode == 2 and result.stderr.startswith("error: The disk is full")
    assert data_file.read_bytes() == before and not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("script", sorted(path.stem for path in (ROOT / "scripts").glob("*.py")))
def test_help_answers_without_importing_jax(script):
    words = [sys.executable, "-X", "importtime", ROOT / "scripts" / f"{script}.py", "--help"]
    result = subprocess.run(words, capture_output=True, text=True, check=True)
    assert f"usage: bpdiff {script}" in result.stdout and " jax" not in result.stderr
