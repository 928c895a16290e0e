import dataclasses
import shlex
import tracemalloc

import h5py
import numpy as np
import pytest

import bpdiff
from bpdiff.cli import main
from bpdiff.io.datasets import store
from bpdiff.io.datasets.recipe import Recipe
from tests.support import SMALL_RING, assert_same_arrays, relative_error

RECIPE = Recipe(SMALL_RING, "squares", num_train=100, num_validation=3, num_test=5)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    store.generate(RECIPE, folder)
    return folder


def assert_same_set(folder, whole):
    parts = [path.relative_to(whole) for path in whole.glob("*/*")]
    assert sorted(parts) == sorted(path.relative_to(folder) for path in folder.glob("*/*"))
    for part in parts:
        assert_same_arrays(folder / part, whole / part)


def test_stored_data_belong_to_their_media_and_splits_are_apart(whole):
    loaded = [bpdiff.load_data(whole, split=split) for split in ("train", "validation", "test")]
    data, acquisition, media = loaded[0]
    assert acquisition == SMALL_RING
    np.testing.assert_array_equal(data[[0, 40, 99]], bpdiff.simulate(media[[0, 40, 99]], acquisition))
    assert len({eta.tobytes() for *_, split in loaded for eta in split}) == 108


def test_shards_fill_the_same_set_and_a_missing_one_is_named_with_its_command(whole, tmp_path):
    folder = tmp_path / "my data; here"
    for shard in (2, 0):
        store.generate(RECIPE, folder, (shard, 3))
    with pytest.raises(bpdiff.BpdiffError, match="lacks shard 1/3") as error:
        bpdiff.load_data(folder, split="train")
    assert main(shlex.split(str(error.value).split("bpdiff ")[-1])) == 0
    assert_same_set(folder, whole)


def test_generation_resumes_after_a_kill(whole, tmp_path):
    store.generate(RECIPE, tmp_path)
    (tmp_path / "train/000002.h5").rename(tmp_path / "train/.000002.h5.99999.partial")
    untouched = (tmp_path / "train/000001.h5").stat().st_mtime_ns
    store.generate(RECIPE, tmp_path)
    assert_same_set(tmp_path, whole)
    assert (tmp_path / "train/000001.h5").stat().st_mtime_ns == untouched


def test_a_folder_of_another_recipe_is_refused(whole):
    with pytest.raises(bpdiff.BpdiffError, match="seed is 0 there and 1 here"):
        store.generate(dataclasses.replace(RECIPE, seed=1), whole)


def test_reading_a_few_media_does_not_load_the_set(whole):
    tracemalloc.start()
    data = store.open_split(whole, "train").data([3, 70])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * data[0].nbytes


def test_the_authors_sample_reads_as_our_solver_predicts(reference):
    data, acquisition, media = bpdiff.load_data(reference / "squares_sample", num_media=1)
    assert acquisition == bpdiff.Acquisition()
    assert relative_error(bpdiff.simulate(media), data) < 1e-4


@pytest.mark.parametrize(
    ("n", "labels", "scatter", "eta", "dtype", "frequencies"),
    [
        (80, ("1", "2", "3"), "scatter.h5", "eta.h5", "f4", (2.5, 5, 10)),
        (80, ("3", "5", "10"), "scatter_order_8.h5", "eta.h5", "f8", (2.5, 5, 10)),
        (80, ("2.5", "5", "10"), "scatter.h5", None, "f4", (2.5, 5, 10)),
        (60, ("1", "2", "3"), "scatter.h5", "eta-60.h5", "f8", (3, 6, 12)),
    ],
)
def test_every_naming_of_the_authors_files_is_read(tmp_path, n, labels, scatter, eta, dtype, frequencies):
    rng = np.random.default_rng(0)
    data, media = rng.standard_normal((2, 3, n, n, 2)) @ [1, 1j], rng.random((2, n, n))
    with h5py.File(tmp_path / scatter, "w") as file:
        for index, label in enumerate(labels):
            theirs = -data[:, index].conj().swapaxes(1, 2).reshape(2, -1)
            file[f"scatter_real_freq_{label}"] = theirs.real.astype(dtype)
            file[f"scatter_imag_freq_{label}"] = theirs.imag.astype(dtype)
    if eta:
        with h5py.File(tmp_path / eta, "w") as file:
            file["eta"] = media.swapaxes(1, 2).reshape(2, -1).astype(dtype)
    for path in (tmp_path, tmp_path / scatter):
        read, acquisition, truth = bpdiff.load_data(path)
        assert relative_error(read, data) < 1e-6 and acquisition.frequencies == frequencies
        assert relative_error(truth, media) < 1e-6 if eta else truth is None


def write_numbered_set(folder, data, media=None, eta_name="eta.h5"):
    """One medium in the authors' format, with the frequencies labelled 1, 2, 3."""
    with h5py.File(folder / "scatter.h5", "w") as file:
        for label, field in enumerate(data, 1):
            theirs = -field.conj().T.reshape(1, -1)
            file[f"scatter_real_freq_{label}"], file[f"scatter_imag_freq_{label}"] = theirs.real, theirs.imag
    if media is not None:
        with h5py.File(folder / eta_name, "w") as file:
            file["eta"] = media.T.reshape(1, -1)


@pytest.mark.parametrize(("frequencies", "eta_name"), [((4, 8, 16), "eta.h5"), ((2.5, 5, 10), "eta-80.h5")])
def test_numbered_frequencies_go_by_content_and_not_by_file_name(tmp_path, caplog, frequencies, eta_name):
    eta = bpdiff.random_media("shepp_logan", 1)[0]
    lowest = bpdiff.simulate(eta, bpdiff.Acquisition(frequencies=frequencies[:1]), solver="sparse_lu", order=4)[0]
    write_numbered_set(tmp_path, 3 * [lowest], eta, eta_name)
    assert bpdiff.load_data(tmp_path)[1].frequencies == frequencies
    assert "at which the first medium gives its data" in caplog.text


def test_assumed_frequencies_are_noted_and_a_geometry_file_states_others(tmp_path, caplog):
    write_numbered_set(tmp_path, np.ones((3, 80, 80), complex))
    assert bpdiff.load_data(tmp_path)[1].frequencies == (2.5, 5, 10) and "assumed" in caplog.text
    caplog.clear()
    (tmp_path / "scatter.toml").write_text("frequencies = [3, 6, 9]")
    assert bpdiff.load_data(tmp_path)[1].frequencies == (3, 6, 9) and not caplog.text
    (tmp_path / "two.toml").write_text("frequencies = [3, 6]")
    with pytest.raises(bpdiff.BpdiffError, match="holds 3 frequencies"):
        bpdiff.load_data(tmp_path, geometry=tmp_path / "two.toml")


def test_brain_slices_on_the_papers_ring_keep_its_grid_where_other_media_are_refined():
    ring = bpdiff.Acquisition(grid_size=10, frequencies=[2])  # five points a wavelength, as the paper has for them
    eta = np.pad(np.full((1, 4, 4), 0.9, np.float32), ((0, 0), (3, 3), (3, 3)))
    stated = bpdiff.simulate(eta, ring, solver="sparse_lu", refinement=1)
    assert relative_error(Recipe(ring, family="mri").data_of(eta), stated) < 1e-4
    assert relative_error(Recipe(ring, family="squares").data_of(eta), stated) > 0.01
