import struct
import zlib

import h5py
import nibabel
import numpy as np
import PIL.Image
import pytest
import scipy.io

import bpdiff
from bpdiff.io.datasets.media_source import media_source
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.io.readers.media_files import read_media
from bpdiff.media import mri
from bpdiff.media.blur import blur, unblur
from bpdiff.media.resize import resize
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
@pytest.mark.slow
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


@pytest.mark.parametrize("side", [1, 7, 64, 100, 240, 256])
def test_a_constant_image_stays_constant_at_every_size(side):
    for n in range(8, 200):
        np.testing.assert_allclose(resize(np.full((side, side), 0.7), n), np.full((n, n), 0.7), rtol=1e-6)


def test_a_volume_with_oblong_pixels_keeps_its_last_row(tmp_path):
    nibabel.Nifti1Image(np.ones((8, 240, 2), np.float32), np.diag([3, 2, 1, 1])).to_filename(tmp_path / "head.nii")
    np.testing.assert_allclose(mri.read_volume(tmp_path / "head.nii"), np.ones((2, 160, 8)), rtol=1e-6)


RAMPS = np.linspace(0, 1, 3 * 64).reshape(3, 8, 8)


def tiff(path, pages, white_is_zero=False, compress=False, thumbnails=()):
    """Written from the TIFF 6.0 specification: for each page, one strip of pixels and then its directory."""
    order = ">" if pages[0].dtype.byteorder == ">" else "<"
    content = (b"MM" if order == ">" else b"II") + struct.pack(f"{order}H", 42)
    for number, page in enumerate(pages):
        strip = zlib.compress(page.tobytes()) if compress else page.tobytes()
        tags = {254: number in thumbnails, 256: page.shape[1], 257: page.shape[0], 258: 8 * page.itemsize}
        tags |= {259: 8 if compress else 1, 262: not white_is_zero, 273: len(content) + 4, 278: page.shape[0]}
        tags |= {279: len(strip), 339: 1 + "uif".index(page.dtype.kind)}
        content += struct.pack(f"{order}I", len(content) + 4 + len(strip)) + strip + struct.pack(f"{order}H", len(tags))
        content += b"".join(struct.pack(f"{order}HHII", tag, 4, 1, value) for tag, value in tags.items())
    path.write_bytes(content + bytes(4))
    return path


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize(
    ("dtype", "white", "black"),
    [
        ("u1", 255, 0),
        ("u1", 0, 255),
        ("i1", 127, 0),
        ("<u2", 65535, 0),
        (">u2", 65535, 0),
        ("<u2", 0, 65535),
        ("<i2", 32767, 0),
        ("<i4", 2**31 - 1, 0),
        ("<u4", 2**32 - 1, 0),
        ("<f4", 1, 0),
        (">f4", 1, 0),
        ("<f8", 1, 0),
    ],
)
def test_each_page_of_a_tiff_is_a_medium_from_black_0_to_white_1(tmp_path, dtype, white, black, compress):
    pages = (black + (white - black) * RAMPS).astype(dtype)
    media = read_media(tiff(tmp_path / "stack.tif", pages, white_is_zero=white == 0, compress=compress), 8)
    np.testing.assert_allclose(media, RAMPS[:, ::-1], atol=0.01 if pages.itemsize == 1 else 1e-4)
    assert media.min() == 0 and media.max() == 1


@pytest.mark.parametrize("mode", ["L", "RGB", "P"])
@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_a_tiff_gives_the_medium_that_the_same_picture_gives_as_png(tmp_path, mode, compression):
    picture = PIL.Image.fromarray((255 * RAMPS[0]).astype("u1")).convert(mode)
    picture.save(tmp_path / "a.png")
    picture.transpose(PIL.Image.Transpose.ROTATE_180).save(
        tmp_path / "a.tif", compression=compression, tiffinfo={274: 3}
    )
    np.testing.assert_allclose(read_media(tmp_path / "a.tif", 8), read_media(tmp_path / "a.png", 8), atol=1e-6)


def test_a_thumbnail_is_no_medium(tmp_path):
    pages = [np.full((8, 8), 255, np.uint8), np.zeros((2, 2), np.uint8)]
    np.testing.assert_array_equal(read_media(tiff(tmp_path / "a.tif", pages, thumbnails=[1]), 8), np.ones((1, 8, 8)))


@pytest.mark.parametrize(
    ("pages", "options", "cause"),
    [
        (RAMPS.astype("f4"), {"white_is_zero": True}, "0 for white"),
        ((255 * RAMPS).astype("i4"), {}, "reach only 255, so it is unclear which value is white"),
    ],
)
def test_a_tiff_that_cannot_be_read_rightly_is_refused_by_its_kind(tmp_path, pages, options, cause):
    with pytest.raises(bpdiff.BpdiffError, match=cause):
        read_media(tiff(tmp_path / "a.tif", pages, **options))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stack_that_is_cut_short_never_passes_for_a_shorter_one(tmp_path):
    whole = tiff(tmp_path / "a.tif", (255 * RAMPS).astype("u1")).read_bytes()
    for length in range(len(whole)):
        (tmp_path / "a.tif").write_bytes(whole[:length])
        with pytest.raises(bpdiff.BpdiffError, match="truncated"):
            read_media(tmp_path / "a.tif", 8)


@pytest.mark.parametrize(
    ("count", "n", "grid_size"), [(700, 24, None), (576, 24, None), (576, 24, 24), (64, 8, 8), (100, 8, None)]
)
def test_the_authors_rows_are_read_at_any_count_and_under_any_name(tmp_path, count, n, grid_size):
    media = np.random.default_rng(0).random((count, n, n), np.float32)
    with h5py.File(tmp_path / "media.hdf5", "w") as file:
        file["eta"] = media.swapaxes(1, 2).reshape(count, -1)
    np.testing.assert_array_equal(read_media(tmp_path / "media.hdf5", grid_size), media)


def test_a_square_array_that_could_be_rows_is_one_medium_and_a_note_says_so(tmp_path, caplog):
    eta = np.random.default_rng(0).random((64, 64), np.float32)
    with h5py.File(tmp_path / "eta.h5", "w") as file:
        file["eta"] = eta
    np.testing.assert_array_equal(read_media(tmp_path / "eta.h5", 64), [eta])
    assert not caplog.text
    np.testing.assert_array_equal(read_media(tmp_path / "eta.h5"), [eta])
    assert "read as one medium of 64×64" in caplog.text
