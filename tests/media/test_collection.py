"""A prior learns the same from a user's images, however they are offset, scaled, cut or saved."""

import logging

import numpy as np
import pytest
from PIL import Image

import bpdiff
from bpdiff.media.collection import Collection, images_in
from bpdiff.methods.prior.scale import unit_of
from bpdiff.training import api, run_data
from bpdiff.training.config import load_run
from bpdiff.training.job import Job

CELLS = bpdiff.random_media("cells", 12, grid_size=24)
PLAIN = np.round(200 * CELLS / CELLS.max())  # whole numbers, which a picture holds exactly


class Begun(Exception):
    pass


@pytest.fixture
def job_of(monkeypatch):
    """The job that `train` would run."""

    def stop(job, *_):
        raise Begun(job)

    def made(method, **arguments):
        with pytest.raises(Begun) as begun:
            bpdiff.train(method, **arguments)
        return begun.value.args[0]

    monkeypatch.setattr(api, "train_job", stop)
    return made


def training_set(job):
    run_data.require_trainable(job)
    return run_data.generated_data(job, None, False).training


def by_command(path, **fields):
    fields |= {"data.media": str(path), "acquisition.grid_size": 24, "acquisition.frequencies": 2}
    return Job.of(load_run("cells:quick", fields))


def variables(job):
    """What the network is shown in the first steps."""
    with pytest.warns(UserWarning, match="training images"):
        pairs = job.method.pairs(training_set(job), job.batching, None)
    batches = [pairs.batch(step, slice(None)) for step in range(3)]
    return np.stack([job.method.to_variables(media, scaled) for scaled, media in batches])


@pytest.mark.parametrize(
    ("images", "background"),
    [
        ((PLAIN + 40).astype(np.uint8), "40"),
        (PLAIN / 100 - 1, "-1"),
        (1500 + PLAIN / 4, "1500"),
        (255 - PLAIN, "255"),
        (PLAIN + np.arange(12)[:, None, None], "0 to 11"),
        (PLAIN[..., None], "0"),
        (PLAIN[:, None], "0"),
        (np.stack([PLAIN, PLAIN, PLAIN, 255 + 0 * PLAIN], -1).astype(np.uint8), "0"),
        (np.stack([0 * PLAIN, PLAIN, PLAIN / 2], 1), "0"),
        ({str(index): image for index, image in enumerate(PLAIN)}, "0"),
    ],
    ids=["grey", "signed", "speeds", "on white", "each", "last", "first", "RGBA", "tinted", "named"],
)
def test_the_network_sees_the_same_whatever_the_offset_range_and_channels(job_of, caplog, images, background):
    expected = variables(job_of(bpdiff.DiffusionPrior(), media=PLAIN))
    caplog.clear()
    with caplog.at_level(logging.WARNING, "bpdiff"):
        np.testing.assert_allclose(variables(job_of(bpdiff.DiffusionPrior(), media=images)), expected, atol=1e-4)
    assert f"background was taken to be {background}," in caplog.text


def test_a_noisy_background_is_found_beside_objects_that_take_most_of_the_border():
    rng = np.random.default_rng(0)
    images = 30 + rng.normal(0, 1, (20, 64, 64))
    images[:, :, :40] += rng.uniform(50, 150, (20, 64, 40))
    made = np.array(Collection.of(list(images), None).images)
    assert np.abs(made[:, :, 40:].mean((1, 2))).max() < 0.01 * made.max()


def test_an_image_that_one_flat_object_nearly_fills_has_the_background_of_the_others():
    crowded = np.full((24, 24), 0.3)
    crowded[10:12, 10:12] = 0
    np.testing.assert_allclose(Collection.of([*CELLS, crowded], None).images, [*CELLS, crowded], rtol=1e-6)


def test_zeros_on_the_border_are_empty_space_even_where_a_flat_object_takes_more_of_it():
    layers = np.zeros((3, 24, 24))
    layers[:, 8:] = [[[0.2]], [[0.3]], [[-0.1]]]
    np.testing.assert_allclose(Collection.of(list(layers), None).images, layers, rtol=1e-6)


def test_dark_objects_on_white_get_a_positive_contrast():
    np.testing.assert_allclose(Collection.of(list(1 - PLAIN / 255), None).images, PLAIN / 255, atol=1e-6)


def test_a_stated_background_is_taken_in_python_and_by_command(job_of, tmp_path):
    np.save(tmp_path / "images.npy", CELLS + 0.5)
    in_python = job_of("cells:quick", media=CELLS + 0.5, background_value=0.25)
    for job in (in_python, by_command(tmp_path / "images.npy", **{"data.background_value": "0.25"})):
        assert np.min(training_set(job).images) == pytest.approx(0.25)


def test_mixed_sizes_keep_their_pixels_in_a_list_an_archive_and_a_folder(job_of, tmp_path):
    rng = np.random.default_rng(0)
    plain = [
        np.pad(image, rng.integers(0, 6, (2, 2)) * [[0], [1]])[: 24 - index % 3] for index, image in enumerate(PLAIN)
    ]
    saved = [(image + 20).astype(np.uint8) for image in plain]
    np.savez(tmp_path / "images.npz", *saved)
    (tmp_path / "pictures").mkdir()
    for index, image in enumerate(saved):
        Image.fromarray(image[::-1]).convert(("L", "RGB", "RGBA")[index % 3]).save(tmp_path / f"pictures/{index}.png")
    jobs = [job_of(bpdiff.DiffusionPrior(), media=saved), by_command(tmp_path / "images.npz")]
    for job in (*jobs, by_command(tmp_path / "pictures")):
        found = training_set(job).images
        assert len(found) >= 10 and not job.batching.augment and variables(job).shape[2:4] == (23, 23)
        for image in found:
            alike = (one for one in plain if one.shape == image.shape)
            assert any(np.allclose(image / unit_of(image), one / unit_of(one), atol=1e-4) for one in alike)


def test_pictures_are_resized_to_the_grid_by_one_factor(tmp_path):
    for index, image in enumerate(PLAIN):
        Image.fromarray(np.tile(image, (2 + index // 9, 2)).astype(np.uint8)).save(tmp_path / f"{index}.png")
    assert {image.shape for image in training_set(by_command(tmp_path)).images} == {(24, 24), (36, 24)}


def test_only_a_symmetric_family_is_turned_and_mirrored_unasked(job_of):
    for config in ("cells", "squares:quick"):
        media = bpdiff.random_media("shepp_logan", 2)
        assert job_of(config).batching.augment and not job_of(config, media=media).batching.augment
        assert job_of(config, media=media, settings={"augment": True}).batching.augment
        assert not any(load_run(config, {field: "mine"}).train.augment for field in ("data.media", "data.path"))
    assert not job_of("squares:quick", media="shepp_logan").run.model.settings.get("random_turns")


@pytest.mark.parametrize(
    ("images", "saying"),
    [
        (np.full((4, 16, 16), 7), "blank"),
        (np.random.default_rng(0).random((4, 16, 16, 3)), "in colour"),
        (np.ones((4, 5, 16)), "8 pixels a side"),
        (np.ones(16), "8 pixels a side"),
        (np.moveaxis(PLAIN, 0, -1), "either end may count"),
        ([], "no image"),
        (np.nan * PLAIN, "NaN"),
        (1j * PLAIN, "real"),
    ],
)
def test_images_that_cannot_make_a_prior_are_refused(images, saying):
    with pytest.raises(bpdiff.BpdiffError, match=saying):
        bpdiff.train(bpdiff.DiffusionPrior(), media=images)


def test_a_colour_picture_is_refused_by_name(tmp_path):
    Image.fromarray(np.random.default_rng(0).integers(256, size=(16, 16, 3), dtype=np.uint8)).save(tmp_path / "cat.png")
    with pytest.raises(bpdiff.BpdiffError, match=r"cat\.png is in colour"):
        training_set(by_command(tmp_path))


def test_a_background_value_is_refused_where_it_would_do_nothing():
    with pytest.raises(bpdiff.BpdiffError, match="for a prior that learns from your own images"):
        bpdiff.train("squares:quick", background_value=1)
    with pytest.raises(bpdiff.BpdiffError, match="Leave background_value out"):
        bpdiff.train(bpdiff.DiffusionPrior(), media=lambda rng, n: rng.random((n, n)), background_value=1)


def test_a_grey_level_is_not_taken_for_a_share_of_white():
    with pytest.raises(bpdiff.BpdiffError, match="white is 1"):
        Collection.of(list((PLAIN + 40) / 255), 40)


def test_fluorescence_images_are_read_as_they_were_saved(reference):
    with np.load(reference.parent / "outside/nuclei/dsb2018_fluorescence.npz") as archive:
        images = Collection.of(list(images_in(archive)), None).images
    # Nuclei take under half of nearly every image, so its median is the background.
    offsets = [abs(np.median(image)) / image.max() for image in images]
    assert len(images) == 162 and np.quantile(offsets, 0.9) < 0.03
