"""The files of any release keep opening. Those in `stored/` never change, and a new format gets a new folder."""

import dataclasses
import json
import shutil

import numpy as np
import pytest

import bpdiff
from bpdiff.cli import main
from bpdiff.diffusion import GaussianLikelihood
from bpdiff.media.families import family_views
from bpdiff.training.config import load_run
from bpdiff.training.job import Job
from bpdiff.training.workdir import require_own, started_from, stored_job
from tests.support import ROOT, datasets, overrides

STORED = ROOT / "tests/stored"
VERSIONS = sorted(path.name for path in STORED.iterdir() if path.is_dir())
each_version = pytest.mark.parametrize("version", VERSIONS)
COMMAND_OF_V1 = [
    "--config=squares",
    *overrides(
        acquisition={"grid_size": 8, "frequencies": 1},
        data={"num_train": 4, "num_validation": 0, "num_test": 1},
        model={"width": 8, "depth": 1},
        train={"num_steps": 2, "batch_size": 2},
    ),
]


def test_every_shipped_config_loads_with_and_without_quick():
    for name in ("squares", "triangles", "shepp_logan", "mixed", "mri", "general", "continuous", "cells"):
        assert load_run(name).data.family == load_run(f"{name}:quick").data.family == name


@pytest.mark.slow
@pytest.mark.parametrize("version", [version for version in VERSIONS if version != "v10"])  # a prior has no data
def test_a_stored_model_and_data_set_give_the_stored_posterior(version):
    data, acquisition, media = bpdiff.load_data(STORED / version / "run")
    order = 6 if version in ("v2", "v3_calibrated", "v6") else 8
    if version == "v5":  # its media lie off the grid
        media = family_views("continuous", 8, 0, "test", 0).scatterer[None]
    refinement = None if version in ("v11", "v12", "v13", "v14", "v15") else 1
    np.testing.assert_allclose(bpdiff.simulate(media, acquisition, order=order, refinement=refinement), data, atol=1e-5)
    posterior = bpdiff.load_model(STORED / version / "run").sample(data, 2, num_steps=4, sampler="ancestral")
    stored = datasets(STORED / version / "posterior.h5")
    np.testing.assert_allclose(posterior.samples, stored["samples"], atol=2e-3)
    if version == "v8":  # its stored novelty took a part of the residual for noise, though the data have none
        whole = np.linalg.norm(stored["misfit"] * np.linalg.norm(data, axis=(-2, -1))) / np.linalg.norm(data)
        np.testing.assert_allclose(posterior.novelty, whole, rtol=0.01)
    elif version != "v1":
        np.testing.assert_allclose(posterior.novelty, stored["novelty"], rtol=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:These samples differ")
def test_a_stored_prior_gives_the_stored_posterior_and_its_conformal_intervals(monkeypatch):
    # Its release took the bound on the noise for the noise itself.
    monkeypatch.setattr(GaussianLikelihood, "with_noise_of", lambda self, *_: self)
    posterior = bpdiff.load_model(STORED / "v10/calibrated.h5").sample(np.load(STORED / "v10/data.npy"), 2, num_steps=4)
    stored = datasets(STORED / "v10/posterior.h5")
    np.testing.assert_allclose(posterior.samples, stored["samples"], atol=2e-4)
    np.testing.assert_allclose(posterior.interval(), (stored["low"], stored["high"]), atol=2e-3)


@pytest.mark.slow
@each_version
def test_a_stored_checkpoint_gives_the_stored_model(version, tmp_path, monkeypatch):
    # The weights are compared and not the calibration, which is fitted anew and has tests of its own.
    monkeypatch.setattr(bpdiff.GaussNewtonDiffusion, "finish", lambda self, *_: self)
    folder = shutil.copytree(STORED / version / "run", tmp_path / "run")
    (folder / "model.h5").unlink()
    assert main(["train", "--workdir", str(folder)]) == 0
    assert [path.name for path in (folder / "checkpoints").iterdir()] == ["2"]
    restored = datasets(folder / "model.h5")
    for name, values in datasets(STORED / version / "run/model.h5").items():
        np.testing.assert_array_equal(restored[name], values)


@each_version
@pytest.mark.parametrize(("name", "fact"), [("posterior.h5", "(1, 2, 8, 8)"), ("reconstruction.h5", "eta: (1, 8, 8)")])
def test_stored_results_open(version, name, fact, capsys):
    assert main(["info", str(STORED / version / name)]) == 0 and fact in capsys.readouterr().out


def test_a_stored_volume_and_a_stored_sinogram_open_whole(capsys):
    data, acquisition, media = bpdiff.load_data(STORED / "v15/volume.h5")
    assert (acquisition.detector, acquisition.refractive_index, media.shape) == ("intensity", 1.5, (1, 8, 8, 8))
    np.testing.assert_allclose(bpdiff.simulate(media, acquisition), data, atol=1e-6)
    assert main(["info", str(STORED / "v15/tomogram.h5")]) == 0
    assert "a camera of 12 pixels" in capsys.readouterr().out


def test_a_field_that_an_older_version_lacked_cannot_change_unnoticed(tmp_path, refused):
    folder = shutil.copytree(STORED / "v1/run", tmp_path / "run")
    words = [*COMMAND_OF_V1, "--config.acquisition.attenuation=0.5"]
    refused("train", *words, "--workdir", folder, saying=["attenuation is 0.0 there and 0.5 here"])
    refused("generate", *words, "--output", folder / "data", saying=["attenuation is 0.0 there and 0.5 here"])


def test_a_quick_run_of_version_2_keeps_the_recipe_that_it_began_with(tmp_path):
    record = json.loads((STORED / "v2/run/config.json").read_text())
    record["data"] = load_run("triangles:quick").record()["data"]
    record["model"] |= {"latent": "fbp", "network": "unet", "width": 0, "depth": 0}
    record["train"] |= {"num_steps": 1000, "batch_size": 8, "learning_rate": 8e-3, "warmup": 0.05, "ema_decay": 0.98}
    record["train"] |= {"augment": True, "loss": "squared", "noise_levels": "tangent"}
    (tmp_path / "config.json").write_text(json.dumps(record))
    resumed = stored_job(tmp_path, {})
    require_own(tmp_path, resumed)
    assert (resumed.run.model.network, resumed.run.train.num_steps, resumed.run.train.latent_rate) == ("unet", 1000, 1)
    with pytest.raises(bpdiff.BpdiffError, match="as it began, by `bpdiff train --workdir` alone"):
        require_own(tmp_path, Job.of(load_run("triangles:quick")))


def test_the_command_that_began_a_stored_run_resumes_it(tmp_path):
    folder = shutil.copytree(STORED / "v1/run", tmp_path / "run")
    assert main(["train", *COMMAND_OF_V1, "--workdir", str(folder)]) == 0


def test_a_run_that_stored_all_the_settings_of_its_release_resumes_with_those_added_since(tmp_path):
    """As a run that was begun from Python does."""
    settings = dataclasses.asdict(bpdiff.GaussNewtonSettings())
    job = Job.of(load_run("squares:gauss_newton", {"model.settings": settings, "model.width": 8, "model.depth": 1}))
    record = job.record() | {"kind": "run", "format_version": 4}
    del (
        record["model"]["settings"]["solved_pairs"],
        record["model"]["settings"]["solved_share"],
        record["model"]["settings"]["random_views"],
        record["data"]["solver"],
    )
    (tmp_path / "config.json").write_text(json.dumps(record))
    require_own(tmp_path, job)
    record["model"]["settings"]["probes"] = 2
    (tmp_path / "config.json").write_text(json.dumps(record))
    with pytest.raises(bpdiff.BpdiffError, match="settings"):
        require_own(tmp_path, job)


def test_only_a_run_that_has_begun_resumes_and_only_its_training_can_change(tmp_path, refused):
    refused("train", "--workdir", tmp_path, saying=["none to resume", "--config"])
    folder = shutil.copytree(STORED / "v12/run", tmp_path / "run")
    refused("train", "--workdir", folder, "--config.model.width=16", saying=["only fields of `train`"])


def test_an_older_fine_tuned_run_keeps_its_normalisation_if_the_initial_model_is_not_named_again(tmp_path):
    folder = shutil.copytree(STORED / "v11/run", tmp_path / "run")
    record = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(record | {"initial": "0123abcd"}))
    resumed = started_from(folder, Job.of(stored_job(folder, {}).run), None)
    np.testing.assert_array_equal(resumed.method.statistics.eta_mean, datasets(folder / "statistics.h5")["eta_mean"])
    (folder / "model.h5").unlink()
    with pytest.raises(bpdiff.BpdiffError, match="Repeat its first command"):
        started_from(folder, Job.of(resumed.run), None)
