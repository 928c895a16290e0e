"""Our options of EquiNet and the CNN, and the variants `fast` and `quick` that choose them."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import bpdiff
from bpdiff import diffusion, nn
from bpdiff.methods.architecture import build_method
from bpdiff.methods.method import BoundNetwork
from bpdiff.nn.conditioning import through_gate
from bpdiff.nn.weights import named_weights, with_weights
from bpdiff.physics.symmetry import transform_data, transform_image
from bpdiff.training import run_data
from bpdiff.training.config import load_run, to_run
from bpdiff.training.crops import Windows
from bpdiff.training.job import Job
from bpdiff.training.variants import PAPER_MODELS
from bpdiff.training.workdir import require_own, stored_job
from tests.support import SMALL_RING, relative_error

SMALL = {"acquisition.grid_size": 16, "acquisition.frequencies": (0.5, 1, 2)}
# What `triangles:fast` meant up to format version 6.
EARLIER_MODEL = {"width": 32, "depth": 4, "settings": {}, "latent_options": {"init": "back_projection", "gain": 1.0}}
EARLIER_MODEL |= {"network_options": {"latent_norm": "image", "embedding_frequency": 4.0}}


def disturbed(module):
    rng = np.random.default_rng(0)
    weights = named_weights(module).items()
    return with_weights(module, {name: w + 0.05 * rng.standard_normal(w.shape, np.float32) for name, w in weights})


@pytest.mark.parametrize("n", [48, 47])
def test_the_filtered_equinet_starts_as_the_inverse_of_weak_scattering(n):
    ring = bpdiff.Acquisition(grid_size=n, frequencies=[6])
    x, y = np.meshgrid(ring.x, ring.y)
    eta = 1e-3 * np.exp(-((x - 0.15) ** 2 + 2 * (y + 0.1) ** 2) / 0.005)
    latent = nnx.jit(nn.EquiNet(ring, init="filtered", gain=1 / 3, rngs=nnx.Rngs(0)))
    real, imaginary = np.moveaxis(latent(bpdiff.simulate(eta[None], ring))[0], 2, 0)
    assert relative_error(real + 1j * imaginary, eta) < 0.04


def test_it_turns_with_the_medium_whatever_its_weights():
    latent = disturbed(nn.EquiNet(SMALL_RING, init="filtered", rngs=nnx.Rngs(0)))
    data = bpdiff.simulate(bpdiff.random_media("squares", 1, grid_size=16)[0], SMALL_RING)
    image, turned = np.moveaxis(nnx.jit(latent)(np.stack([data, transform_data(data, 1)])), 3, 1)
    assert image.shape == (6, 16, 16) and relative_error(turned, transform_image(image, 1)) < 1e-4


@pytest.mark.parametrize("sigma", [0.01, 1.0, 80.0])
def test_the_gate_gives_the_denoiser_of_a_gaussian(sigma):
    deviation, x = np.exp(-1.5 + 0.4), jnp.linspace(-2, 2, 4).reshape(1, 2, 2)
    output = jnp.stack([jnp.full((2, 2), 0.7), jnp.full((2, 2), 0.4)])
    denoised = diffusion.precondition(lambda noisy, c_noise: through_gate(output, noisy, c_noise))(x, sigma)
    np.testing.assert_allclose(denoised, (0.7 * sigma**2 + x * deviation**2) / (sigma**2 + deviation**2), atol=1e-5)


@pytest.mark.parametrize(("n", "shift"), [(16, 8), (13, 0)])
def test_the_cnn_on_coarser_grids_takes_any_size_and_commutes_with_their_shifts(n, shift):
    options = {"plain": True, "coarser_grids": 2, "patches": True, "gated": True, "latent_norm": "none"}
    network = disturbed(nn.ScoreCNN(1, width=8, depth=2, **options, rngs=nnx.Rngs(0)))
    noisy, latent = np.random.default_rng(0).standard_normal((2, n, n), np.float32)
    noisy, latent = (np.stack([image, np.roll(image, shift, 0)]) for image in (noisy, latent))
    output, shifted = nnx.jit(network)(noisy, jnp.zeros(2), latent[..., None])
    assert output.shape == (n, n) and relative_error(shifted, np.roll(output, shift, 0)) < 1e-5


class Marking(nnx.Module):
    """It gives back its image and its latent, in any view alike, and marks the pixel (0, 1) of the view."""

    def __call__(self, noisy, c_noise, latent):
        return (noisy + latent[..., 0]).at[:, 0, 1].add(100)


@pytest.mark.parametrize(
    ("views", "marks"),
    [
        ({}, {(0, 1)}),
        ({"random_turns": True}, {(0, 1), (1, 15), (15, 14), (14, 0)}),
        ({"random_shifts": True}, {(0, 1), (15, 15), (14, 2), (1, 0)}),
    ],
)
def test_each_call_sees_image_and_latent_in_one_of_four_views(views, marks):
    method = bpdiff.BackProjectionDiffusion(nn.Analytical(SMALL_RING), Marking(), **views)
    noisy, latent = jax.random.normal(jax.random.key(0), (2, 16, 16, 1))
    network = method.networks_of_samples(method.network, latent)(jax.random.key(1))
    added = np.asarray(
        jax.jit(jax.vmap(lambda c_noise: network(noisy, c_noise) - noisy - latent))(jnp.linspace(-1, 1, 40))
    )
    np.testing.assert_allclose(np.abs(added).sum((1, 2, 3)), 100, rtol=1e-4)
    assert {divmod(int(image.argmax()), 16) for image in added} == marks


def test_fast_takes_only_the_views_that_suit_the_media_and_the_latent():
    def views(config):
        return {name for name in load_run(config).model.settings if name.startswith("random_")}

    assert views("squares:fast") == {"random_turns", "random_shifts"} and views("triangles:fast") == {"random_turns"}
    assert views("shepp_logan:fast") == {"random_shifts"} and views("squares:widebnet_cnn,fast") == set()
    turned = SMALL | {"model.settings": {"random_turns": True}}
    with pytest.raises(bpdiff.BpdiffError, match="random_turns to False"):
        run_data.require_trainable(Job.of(load_run("shepp_logan:fast", turned)))
    with pytest.raises(bpdiff.BpdiffError, match="WideBNet do not move"):
        Job.of(load_run("squares:widebnet_cnn,fast", turned))


def test_a_temperature_widens_the_samples_of_a_gaussian_by_that_factor():
    def spread(temperature):
        method = bpdiff.BackProjectionDiffusion(nn.RawData(SMALL_RING), nnx.Module(), temperature=temperature)
        of_unit_gaussian = BoundNetwork(lambda noisy, c_noise: 0 * noisy, None)
        return float(method.sample(of_unit_gaussian, jax.random.key(0), 64, diffusion.EulerMaruyama(), None).std())

    assert spread(1.0) == pytest.approx(1, rel=0.05) and spread(1.3) == pytest.approx(1.3, rel=0.05)


def test_most_windows_hold_the_scatterer_and_the_rest_lie_anywhere():
    images = jnp.zeros((400, 32, 32, 1)).at[:, 1, 20].set(1)
    windows = Windows.about_scatterers(images, 8, jax.random.key(0))
    assert 0.8 < windows.of(images).sum((1, 2, 3)).mean() < 0.92
    assert set(np.ravel(windows.rows)) == set(np.ravel(windows.columns)) == set(range(32))


@pytest.mark.parametrize("model", [*PAPER_MODELS, "adjoint_flow"])
def test_fast_builds_every_model_of_the_paper(model):
    job = Job.of(load_run(f"triangles:{model},fast", SMALL | {"model.width": 16, "model.depth": 1}))
    run_data.require_trainable(job)
    assert bool(job.run.train.crop) == (model in ("equinet_cnn", "equinet", "adjoint_flow"))


def test_a_network_that_needs_the_whole_image_refuses_windows():
    with pytest.raises(bpdiff.BpdiffError, match=r"train\.crop to 0"):
        run_data.require_trainable(Job.of(load_run("squares:switchnet", SMALL | {"train.crop": 8})))


def begun_by_version_6(folder, **options):
    record = Job.of(load_run("triangles:fast")).record() | {"kind": "run", "format_version": 6}
    record["model"] |= EARLIER_MODEL | {"network_options": EARLIER_MODEL["network_options"] | options}
    record["data"] |= {"num_train": 8000, "num_validation": 64, "num_test": 100}
    record["train"] |= {"num_steps": 24000, "latent_rate": 0.3, "noise_levels": "logarithmic", "batch_size": 4}
    del record["train"]["crop"], record["train"]["noise"], record["train"]["weight_decay"], record["own_functions"]
    (folder / "config.json").write_text(json.dumps(record))


@pytest.mark.parametrize("options", [{}, {"latent_norm": "pixel"}])
def test_a_fast_run_of_an_earlier_release_keeps_its_recipe(tmp_path, options):
    begun_by_version_6(tmp_path, **options)
    run = stored_job(tmp_path, {}).run
    require_own(tmp_path, Job.of(run))
    assert (run.train.crop, run.train.num_steps, run.model.latent_options["init"]) == (0, 24000, "back_projection")


def test_a_run_that_is_resumed_from_its_record_takes_only_changes_that_leave_its_weights(tmp_path):
    begun_by_version_6(tmp_path)
    require_own(tmp_path, stored_job(tmp_path, {"train.log_every": "7"}))
    with pytest.raises(bpdiff.BpdiffError, match="learning_rate is"):
        require_own(tmp_path, stored_job(tmp_path, {"train.learning_rate": "1e-5"}))
    with pytest.raises(bpdiff.BpdiffError, match="only fields of `train`"):
        stored_job(tmp_path, {"data.family": "squares"})


def test_quick_keeps_the_papers_channels_for_a_network_of_ones_own():
    job = Job.of(to_run(bpdiff.make_config("quick", SMALL | {"model.network": nn.UNet(3, rngs=nnx.Rngs(0))})))
    assert job.method.latent.channels == 3 and job.run.train.noise_levels == "logarithmic"


def test_fast_goes_on_from_a_model_of_an_earlier_recipe():
    earlier = load_run("triangles", SMALL | {f"model.{name}": value for name, value in EARLIER_MODEL.items()})
    model = bpdiff.Model.from_method(build_method(earlier.model, SMALL_RING, seed=5))
    job = Job.of(load_run("triangles:fast", SMALL, model.architecture)).starting_from(model)
    assert jax.tree.all(jax.tree.map(np.array_equal, *(named_weights(m.networks) for m in (job.method, model.method))))
    assert (job.run.train.crop, job.run.train.noise_levels) == (0, "logarithmic") and not job.method.sharp
    with pytest.raises(bpdiff.BpdiffError, match="width = 16 in place of 32"):
        Job.of(load_run("triangles:fast", SMALL | {"model.width": 16}, model.architecture)).starting_from(model)
