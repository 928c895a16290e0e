import h5py
import nibabel
import numpy as np
import PIL.Image
import pytest
import scipy.io

import bpdiff
from bpdiff.data.media_files import read_media
from bpdiff.data.media_source import media_source
from bpdiff.data.recipe import Recipe
from bpdiff.media.blur import blur, unblur
from bpdiff.metrics.sinkhorn import sinkhorn_figures
from tests.support import SMALL_RING


def test_squares_hold_twenty_squares_of_a_hundred_pixels():
    np.testing.assert_allclose(bpdiff.random_media("squares", 20).sum((1, 2)), 20 * 100 * 0.2, rtol=1e-5)


def test_triangles_have_the_expected_area():
    areas = bpdiff.random_media("triangles", 1000).sum((1, 2)) / 0.2
    assert areas.mean() == pytest.approx(5.5 * (6 + 15 + 55) / 3, rel=0.05)
    assert {6, 15, 55} <= set(np.rint(areas))


def test_phantoms_peak_near_one_and_vanish_at_the_receivers():
    media, x = bpdiff.random_media("shepp_logan", 10), np.linspace(-0.5, 0.5, 80)
    assert np.all(media.max((1, 2)) > 0.8) and media.max() <= 1 and media.min() == 0
    assert not media[:, np.hypot(x[:, None], x) >= 0.48].any()


@pytest.mark.parametrize(("family", "papers"), [("squares", 11.183), ("triangles", 2.833)])
def test_two_independent_sets_are_as_far_apart_as_in_the_paper(family, papers):
    sets = (blur(bpdiff.random_media(family, 500, seed=seed), 0.5) for seed in (0, 1))
    assert sinkhorn_figures(*sets)[0] == pytest.approx(papers, rel=0.04)


def test_unblur_undoes_blur():
    media = bpdiff.random_media("squares", 2)
    np.testing.assert_allclose(unblur(blur(media, 0.5), 0.5), media, atol=1e-5)


def all_media(**recipe):
    source = media_source(Recipe(SMALL_RING, **recipe))
    return [[source.medium(split, index) for index in range(count)] for split, count in source.counts.items()]


def test_splits_share_no_medium_even_when_the_users_files_repeat(tmp_path):
    media = bpdiff.random_media("squares", 20, grid_size=16)
    np.save(tmp_path / "a.npy", media)
    np.savez(tmp_path / "b.npz", eta=media[:10])
    splits = all_media(family="files", media=str(tmp_path))
    assert [len(split) for split in splits] == [16, 2, 2]
    assert {eta.tobytes() for split in splits for eta in split} == {eta.tobytes() for eta in media}


def marked_volume(marks):
    """Slices whose mark can be read back after scaling: it is the value of their centre."""
    volume = np.zeros((len(marks), 40, 40), np.float32)
    volume[:, 2:38, 2:38] = 1
    volume[:, 8:32, 8:32] = np.reshape(marks, (-1, 1, 1)) / 100
    return volume


def marks_by_split(folder):
    return [{round(100 * eta[8, 8]) for eta in split} for split in all_media(family="mri", media=str(folder))]


def test_mri_volumes_are_never_divided_between_splits(tmp_path):
    for mark in range(10, 60, 10):
        with h5py.File(tmp_path / f"{mark}.h5", "w") as file:
            file["reconstruction_rss"] = marked_volume([mark] * 3)
    assert sorted(mark for split in marks_by_split(tmp_path) for mark in split) == [10, 20, 30, 40, 50]


def test_slabs_of_one_volume_are_separated(tmp_path):
    nibabel.Nifti1Image(marked_volume(range(10, 90)).T, np.eye(4)).to_filename(tmp_path / "head.nii.gz")
    train, validation, test = marks_by_split(tmp_path)
    assert min(abs(a - b) for a in train for b in validation | test) > 4 and not validation & test


def test_the_template_stands_in_for_mri():
    splits = all_media(family="mri", num_train=2, num_validation=1, num_test=1)
    assert all(eta.shape == (16, 16) and eta.min() >= 0 and 0.5 < eta.max() <= 1 for split in splits for eta in split)


def test_every_array_format_gives_the_same_media(tmp_path):
    media = bpdiff.random_media("triangles", 3, grid_size=16)
    np.save(tmp_path / "a.npy", np.asfortranarray(media.astype(">f8")))
    np.savez_compressed(tmp_path / "b.npz", media, note=[1, 2])
    scipy.io.savemat(tmp_path / "c.mat", {"Eta": media, "other": np.eye(3)})
    with h5py.File(tmp_path / "d.mat", "w", userblock_size=512) as file:
        file["eta"] = media.T
    with (tmp_path / "d.mat").open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with h5py.File(tmp_path / "eta.h5", "w") as file:
        file["eta"] = media.swapaxes(1, 2).reshape(3, -1)
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_media(path), media, err_msg=path.name)


@pytest.mark.parametrize("white", [np.uint8(255), np.uint16(65535)])
def test_the_top_of_an_image_is_at_the_largest_y(tmp_path, white):
    pixels = np.zeros((16, 16), white.dtype)
    pixels[0, 3] = white
    PIL.Image.fromarray(pixels).save(tmp_path / "dot.png")
    eta = read_media(tmp_path / "dot.png", 16)[0]
    assert eta[15, 3] == 1 and eta.sum() == 1


def test_pickles_and_oversized_arrays_are_refused_unread(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (10**9, 80, 80)})
    for name, message in (("objects.npy", "never loaded"), ("huge.npy", "the limit is")):
        with pytest.raises(bpdiff.BpdiffError, match=message):
            read_media(tmp_path / name)
