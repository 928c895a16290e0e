"""The authors' weights give the authors' numbers."""

import json
import shutil

import jax
import numpy as np
import pytest
from flax import traverse_util

import bpdiff
from bpdiff.cli import main
from bpdiff.io import orbax_trees
from bpdiff.media.blur import blur
from bpdiff.methods.architecture import build_method
from bpdiff.metrics.pointwise import rrmse
from bpdiff.models.drawing import sample_part
from bpdiff.models.published import import_published, translate
from bpdiff.models.sampling import SamplingOptions
from bpdiff.nn.weights import with_weights
from tests.support import assert_same_arrays, relative_error


@pytest.fixture(scope="module")
def sources(reference):
    return [reference / f"weights/equinet_cnn_squares{end}.npz" for end in ("", "_statistics")]


@pytest.fixture(scope="module")
def imported(sources, tmp_path_factory):
    folder = tmp_path_factory.mktemp("imported")
    assert main(["import", str(sources[0]), "--statistics", str(sources[1]), "--output", str(folder)]) == 0
    return folder


@pytest.fixture(scope="module")
def data(reference):
    return bpdiff.load_data(reference / "squares_sample", num_media=2)[0]


def test_latent_and_denoiser_match_the_reference(reference, imported, data):
    stored, model = np.load(reference / "denoiser.npz"), bpdiff.load_model(imported)
    assert relative_error(model.latent(data), stored["latent"]) < 1e-4
    for index, one in enumerate(data):
        denoised = model.denoiser(one)(stored["noisy"][index], stored["sigma"][index])
        assert relative_error(denoised, stored["denoised"][index]) < 1e-4


def test_b_equinet_matches_the_reference(reference, imported, data):
    inputs = bpdiff.load_model(imported).method.normalised(data)
    stored = np.load(reference / "b_equinet.npz")
    theirs = {f"fstar_layer0/{name}": stored[name] for name in stored if name != "latent"}
    architecture, weights, n, _ = translate(theirs | {"final_conv/kernel": np.zeros(1)})
    latent = build_method(architecture, bpdiff.Acquisition(grid_size=n, frequencies=[10])).latent
    latent = with_weights(latent, {name.removeprefix("latent/"): values for name, values in weights.items()})
    assert relative_error(jax.jit(lambda own, x: own(x))(latent, inputs[:1, 2:])[0, ..., 0], stored["latent"]) < 1e-4


@pytest.mark.slow
def test_published_weights_reconstruct_the_authors_sample(reference, imported, tmp_path):
    data = ["--data", str(reference / "squares_sample"), "--skip_misfit"]
    assert main(["evaluate", "--model", str(imported), *data, "--output", str(tmp_path)]) == 0
    assert json.loads((tmp_path / "metrics.json").read_text())["rrmse_median"] <= 0.012


@pytest.mark.slow
def test_deterministic_checkpoint_reconstructs_our_triangles(reference):
    model, media = import_published(reference / "weights/equinet_triangles"), bpdiff.random_media("triangles", 100)
    samples = sample_part(model, bpdiff.simulate(media), model.acquisition, SamplingOptions(), 0).samples
    assert rrmse(samples, blur(media, 0.5)).mean() <= 0.03
    assert model.origin["family"] == "triangles"


def test_a_diffusion_checkpoint_gives_the_averaged_weights_of_its_latest_step(sources, imported, tmp_path):
    tree = traverse_util.unflatten_dict(dict(np.load(sources[0])), sep="/")
    wrong = jax.tree.map(np.zeros_like, tree)
    orbax_trees.save_step(tmp_path / "checkpoints", 9, {"params": wrong, "ema_state": {"ema": wrong}}, kept=2)
    orbax_trees.save_step(tmp_path / "checkpoints", 10, {"params": wrong, "ema_state": {"ema": tree}}, kept=2)
    assert main(["import", str(tmp_path), "--statistics", str(sources[1]), "--output", str(tmp_path / "out")]) == 0
    assert_same_arrays(tmp_path / "out/model.h5", imported / "model.h5")


def test_statistics_can_be_estimated_from_data(reference, sources, imported):
    estimated = import_published(sources[0], data=reference / "squares_sample").method.statistics
    published = bpdiff.load_model(imported).method.statistics
    np.testing.assert_allclose(estimated.input_std, published.input_std, rtol=0.05)
    assert estimated.eta_std == pytest.approx(published.eta_std, rel=0.15)


@pytest.mark.slow
def test_statistics_are_estimated_from_a_named_family(sources, imported):
    estimated = import_published(sources[0], family="squares").method.statistics
    published = bpdiff.load_model(imported).method.statistics
    np.testing.assert_allclose(estimated.input_std, published.input_std, rtol=0.02)
    assert estimated.eta_std == pytest.approx(published.eta_std, rel=0.01)
    assert relative_error(estimated.eta_mean, published.eta_mean) < 0.02


def test_diffusion_weights_without_statistics_or_with_a_layer_missing_are_refused(sources, tmp_path, refused):
    refused("import", sources[0], "--output", tmp_path / "out", saying=["--statistics", "--data", "--family"])
    np.savez(
        tmp_path / "part.npz",
        **{name: values for name, values in np.load(sources[0]).items() if "conv_out" not in name},
    )
    refused("import", tmp_path / "part.npz", "--statistics", sources[1], "--output", tmp_path / "out", saying=["lack"])
    assert not (tmp_path / "out").exists()


def test_nothing_physical_is_read_from_the_path(sources, tmp_path, capsys):
    (tmp_path / "dimri").mkdir()
    weights = shutil.copy(sources[0], tmp_path / "dimri/triangles.npz")
    assert main(["import", str(weights), "--statistics", str(sources[1]), "--output", str(tmp_path / "out")]) == 0
    model = bpdiff.load_model(tmp_path / "out")
    assert model.acquisition.frequencies == (2.5, 5, 10) and model.origin["family"] == "squares"
    assert "assumed: 2.5, 5, 10" in capsys.readouterr().out
    assert import_published(*sources, frequencies=[2, 4, 8]).origin["family"] is None
    assert import_published(*sources, family="mri").acquisition.frequencies == (4, 8, 16)
