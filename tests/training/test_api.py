"""Training and sampling from Python, with a researcher's own parts."""

import dataclasses
import os
import shutil
import subprocess
import sys

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import bpdiff
from bpdiff import diffusion, metrics, nn
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.nn.weights import named_weights
from bpdiff.training import own_media
from tests.own_modules import ConvNetwork, DenseLatent
from tests.support import QUICK_COMPILE, ROOT, assert_same_arrays, command, datasets, relative_error, run

pytestmark = pytest.mark.slow

RING = bpdiff.Acquisition(grid_size=8, frequencies=[1])
MEDIA = bpdiff.random_media("shepp_logan", 24, grid_size=8)
DATA = bpdiff.simulate(MEDIA, RING)
SHORT = {"acquisition": RING, "num_steps": 40, "batch_size": 4, "learning_rate": 3e-3, "show_progress": False}

CONFIG = """
import bpdiff
from tests.own_modules import ConvNetwork, DenseLatent

def get_config(variants=""):
    fields = {"model.latent": DenseLatent, "model.network": ConvNetwork, "data.family": "shepp_logan"}
    fields |= {"acquisition.grid_size": 8, "acquisition.frequencies": (1,), "train.num_steps": 6, "train.batch_size": 4}
    return bpdiff.make_config(variants, fields | {"data.num_train": 8, "data.num_validation": 0, "data.num_test": 1})
"""


def own_method(seed=0):
    rngs = nnx.Rngs(seed)
    return bpdiff.BackProjectionDiffusion(DenseLatent(RING, rngs=rngs), ConvNetwork(1, rngs=rngs))


def regression():
    return bpdiff.Regression(nn.Analytical(RING), nn.EquiNetHead(2, depth=1, rngs=nnx.Rngs(0)))


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    return tmp_path_factory.mktemp("own") / "run"


@pytest.fixture(scope="module")
def model(workdir):
    settings = {"checkpoint_every": 20}
    return bpdiff.train(own_method(), media=MEDIA, data=DATA, workdir=workdir, settings=settings, **SHORT)


def test_stock_modules_learn_and_keep_their_running_statistics(model):
    loss = model.history["loss"]
    assert model.history["step"].tolist() == list(range(1, 41)) and loss[-10:].mean() < 0.8 * loss[:10].mean()
    assert np.abs(model.method.network.norm.mean[...]).max() > 0.01
    assert model.latent(DATA.reshape(4, 6, 1, 8, 8)).shape == (4, 6, 8, 8, 1)


def test_a_resumed_run_of_stock_modules_equals_an_unbroken_one(model, workdir, tmp_path):
    folder = shutil.copytree(workdir, tmp_path / "run")
    shutil.rmtree(folder / "checkpoints/40")
    (folder / "model.h5").unlink()
    bpdiff.train(own_method(), media=MEDIA, data=DATA, workdir=folder, **SHORT)
    assert_same_arrays(folder / "model.h5", workdir / "model.h5")
    with pytest.raises(bpdiff.BpdiffError, match="another config"):
        bpdiff.train(own_method(), media=MEDIA, data=2 * DATA, workdir=folder, **SHORT)


def test_a_saved_model_of_own_classes_opens_only_with_them(model, tmp_path):
    model.save(tmp_path / "mine.h5")
    with pytest.raises(bpdiff.BpdiffError, match="overwrite=True"):
        model.save(tmp_path / "mine.h5")
    with pytest.raises(bpdiff.BpdiffError, match="DenseLatent and ConvNetwork"):
        bpdiff.load_model(tmp_path / "mine.h5")
    again = bpdiff.load_model(tmp_path / "mine.h5", method=own_method(seed=1))
    np.testing.assert_array_equal(again.sample(DATA[0], 2).samples, model.sample(DATA[0], 2).samples)
    np.testing.assert_array_equal(again.history["loss"], model.history["loss"])


class Scaled(nnx.Module):
    def __init__(self, gain):
        self.inner = nn.EquiNet(RING, init="back_projection", gain=gain, rngs=nnx.Rngs(0))

    def __call__(self, data):
        return self.inner(data)


@pytest.mark.filterwarnings("error::UserWarning")
def test_own_modules_that_are_built_differently_are_noticed(tmp_path):
    def method(gain):
        return bpdiff.Regression(Scaled(gain), nn.EquiNetHead(1, depth=1, rngs=nnx.Rngs(0)))

    bpdiff.train(method(1.0), media=MEDIA[:8], data=DATA[:8], **SHORT | {"num_steps": 1}).save(tmp_path)
    bpdiff.load_model(tmp_path, method=method(1.0))
    with pytest.warns(UserWarning, match="Scaled gave another output"):
        bpdiff.load_model(tmp_path, method=method(1.5))


def test_a_latent_for_another_acquisition_is_told_how_to_state_its_own():
    with pytest.raises(bpdiff.BpdiffError, match="acquisition="):
        bpdiff.train(own_method(), media="squares")


def test_the_score_needs_a_denoiser_and_a_positive_noise_level(model):
    with pytest.raises(bpdiff.BpdiffError, match=r"model\.denoiser"):
        diffusion.score(model)
    with pytest.raises(bpdiff.BpdiffError, match="positive"):
        diffusion.score(model.denoiser(DATA[0]))(MEDIA[0], 0.0)


def test_new_media_of_a_function_are_none_of_its_training_media():
    def noise(rng, n):
        return rng.random((n, n))

    source = own_media.from_function(noise, Recipe(RING))
    seen = {source.medium(split, index).tobytes() for split in ("train", "validation") for index in range(4)}
    assert len(seen | {medium.tobytes() for medium in bpdiff.random_media(noise, 4, grid_size=8)}) == 12


def test_loading_imports_nothing_that_a_file_names(model, tmp_path):
    model.save(tmp_path / "mine.h5")
    with h5py.File(tmp_path / "mine.h5", "r+") as file:
        file.attrs["architecture"] = file.attrs["architecture"].replace('"own"', '"colorsys.rgb_to_hls"')
    sys.modules.pop("colorsys", None)
    with pytest.raises(bpdiff.BpdiffError, match="colorsys"):
        bpdiff.load_model(tmp_path / "mine.h5")
    assert "colorsys" not in sys.modules


@dataclasses.dataclass(frozen=True)
class ProbabilityFlow(diffusion.Sampler):
    def step(self, x, denoised, sigma, following, noise):
        return denoised + following / sigma * (x - denoised)


def test_an_outside_sampler_and_guidance_recover_a_gaussian_posterior(model):
    """A network of zeros is the exact denoiser of a unit Gaussian. Each pixel is then observed as 1.5 ± 0.5."""

    def observed(denoise):
        def guided(x, sigma):
            prior_variance = sigma**2 / (1 + sigma**2)
            return denoise(x, sigma) + prior_variance / (prior_variance + 0.25) * (1.5 - denoise(x, sigma))

        return guided

    networks = nnx.clone(model.method.networks)
    networks.network.last.kernel.set_value(jnp.zeros((3, 3, 8, 1)))
    networks.network.last.bias.set_value(jnp.zeros(1))
    gaussian = dataclasses.replace(model, method=model.method.replace(networks=networks))
    samples = gaussian.sample(DATA[0], 100, sampler=ProbabilityFlow(200), guidance=observed).samples
    offset, scale = model.normalisation(DATA[0])
    x = (samples - offset) / scale
    assert x.mean() == pytest.approx(1.5 / 1.25, abs=0.03) and x.std() == pytest.approx(np.sqrt(0.2), rel=0.04)


def test_the_denoiser_is_what_the_sampler_calls(model):
    x, denoise = jnp.asarray(MEDIA[1]), model.denoiser(DATA[0])
    sample = model.sample(DATA[0], 1, sampler=lambda own, key, shape: own(x, jnp.float32(0.5))).samples[0]
    offset, scale = model.normalisation(DATA[0])
    assert relative_error(offset + scale * denoise(x, 0.5), sample) < 1e-5
    slope = jax.grad(lambda sigma: denoise(x, sigma).sum())(0.5)
    assert slope == pytest.approx(float((denoise(x, 0.51) - denoise(x, 0.49)).sum() / 0.02), rel=0.02)
    with pytest.raises(bpdiff.BpdiffError, match=r"data\[0\]"):
        model.denoiser(DATA)


def test_evaluate_scores_against_the_blurred_truth(model):
    pairs = zip(model.sample(DATA[:3], 2).samples, metrics.blur(MEDIA[:3], 0.5), strict=True)
    expected = np.mean([relative_error(sample, truth) for samples, truth in pairs for sample in samples])
    assert bpdiff.evaluate(model, DATA[:3], MEDIA[:3], num_samples=2)["rrmse"] == pytest.approx(expected, rel=1e-4)


def test_training_from_an_initial_model_starts_at_its_weights_and_units(model):
    still = SHORT | {"num_steps": 1, "learning_rate": 1e-9, "settings": {"initial_learning_rate": 1e-9}}
    tuned = bpdiff.train(own_method(seed=1), media=MEDIA[:8], num_validation=0, initial=model, **still)
    for name, values in named_weights(model.method.networks).items():
        np.testing.assert_allclose(named_weights(tuned.method.networks)[name], values, atol=1e-6)
    np.testing.assert_array_equal(tuned.normalisation(DATA[0]).offset, model.normalisation(DATA[0]).offset)
    with pytest.raises(bpdiff.BpdiffError, match="Regression in place of BackProjectionDiffusion"):
        bpdiff.train(regression(), media=MEDIA, initial=model, **SHORT)


def test_a_family_of_ones_own_trains_without_files_and_ours_reload_by_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    method = regression()
    before = jax.tree.map(np.copy, named_weights(method.networks))
    trained = bpdiff.train(method, media=lambda rng, n: np.full((n, n), rng.uniform(0, 0.1)), num_validation=2, **SHORT)
    assert not list(tmp_path.iterdir()) and np.isfinite(trained.history["validation_rrmse"][-1])
    np.testing.assert_equal(named_weights(method.networks), before)
    trained.save("mine.h5")
    np.testing.assert_array_equal(bpdiff.load_model("mine.h5").sample(DATA).samples, trained.sample(DATA).samples)


@pytest.mark.parametrize(
    ("arguments", "saying"),
    [
        ({}, "nothing to train on"),
        ({"media": "sqares"}, "squares"),
        ({"media": "squares", "data": DATA}, "needs the media"),
        ({"media": MEDIA, "data": DATA[:5]}, "24"),
        ({"media": lambda rng, n: np.zeros(n)}, r"shape \(8, 8\)"),
        ({"media": lambda rng, n: np.random.default_rng().random((n, n))}, "from its argument `rng`"),
        ({"media": lambda rng: MEDIA[0]}, r"media\(rng, grid_size\)"),
        ({"media": DATA, "data": MEDIA}, "swapped"),
        ({"media": MEDIA, "settings": {"optimiser": "muon"}}, "optimizer"),
    ],
)
def test_a_mistake_in_the_arguments_is_named(arguments, saying):
    with pytest.raises(bpdiff.BpdiffError, match=saying):
        bpdiff.train(regression(), **SHORT | arguments)


def test_a_network_of_the_wrong_shape_is_refused_before_any_data_are_made():
    class KeepsItsChannel(nnx.Module):
        def __call__(self, noisy, c_noise, latent):
            return noisy[..., None]

    with pytest.raises(bpdiff.BpdiffError, match=r"KeepsItsChannel gave .*\(1, 8, 8, 1\)"):
        bpdiff.train(bpdiff.BackProjectionDiffusion(nn.Analytical(RING), KeepsItsChannel()), media="squares")


def test_a_config_names_own_modules_and_they_shard_over_devices(tmp_path, refused):
    (tmp_path / "mine.py").write_text(CONFIG)
    config, folder = ["--config", tmp_path / "mine.py"], tmp_path / "run"
    assert "--config" in run("train", *config, "--workdir", folder, JAX_NUM_CPU_DEVICES="2", PYTHONPATH=str(ROOT))
    refused("sample", "--model", folder, "--output", tmp_path / "out", saying=["DenseLatent", "--config"])
    command("sample", "--model", folder, *config, "--num_samples=2", "--output", tmp_path / "out")
    assert datasets(tmp_path / "out/posterior.h5")["std"].min() > 0


def test_the_example_trains_saves_and_a_new_process_draws_the_same_samples(tmp_path):
    script = ROOT / "examples/own_network.py"
    assert len(script.read_text().splitlines()) < 40
    options = {"cwd": tmp_path, "env": os.environ | {"XLA_FLAGS": QUICK_COMPILE}, "text": True}
    first, second = (subprocess.check_output([sys.executable, script], **options).splitlines() for _ in range(2))
    assert "Step" in first[0] and second == first[-1:] and "RRMSE" in second[0]
