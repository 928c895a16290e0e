"""Array files as MATLAB and NumPy users save them."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import bpdiff
from bpdiff.io.readers.media_files import read_media

ETA = np.triu(np.arange(64.0).reshape(8, 8)) / 64


def field(*shape):
    return (np.random.default_rng(0).standard_normal((*shape, 2)) @ [1, 1j]).astype(np.complex64)


def write_v73(group, variables):
    for name, value in variables.items():
        if isinstance(value, dict):
            write_v73(group.create_group(name), value)
        elif isinstance(value, str):
            group[name] = np.array([[ord(letter)] for letter in value], np.uint16)
            group[name].attrs["MATLAB_class"] = np.bytes_("char")
        elif scipy.sparse.issparse(value):
            matrix = group.create_group(name)
            matrix.attrs["MATLAB_sparse"], matrix["jc"] = np.uint64(value.shape[0]), value.indptr.astype(np.uint64)
            if value.nnz:
                matrix["data"], matrix["ir"] = value.data, value.indices.astype(np.uint64)
        else:
            pairs = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            group[name] = (pairs if np.iscomplexobj(value) else value).T
            group[name].attrs["MATLAB_class"] = np.bytes_("double")


@pytest.fixture(params=["v5", "v7.3"])
def save(request, tmp_path):
    def save(**variables):
        path = tmp_path / "scan.mat"
        if request.param == "v5":
            scipy.io.savemat(path, variables)
            return path
        with h5py.File(path, "w", userblock_size=512) as file:
            write_v73(file, variables)
        with path.open("rb+") as file:
            file.write(b"MATLAB 7.3 MAT-file")
        return path

    return save


def write_geometry(folder, frequencies, receivers, sources):
    text = f"grid_size = 8\nfrequencies = {[0.5, 1.0, 1.5][:frequencies]}\nreceivers = {receivers}\nsources = {sources}"
    (folder / "scan.toml").write_text(text)


@pytest.mark.parametrize("eta", [ETA, 0 * ETA])
def test_a_sparse_medium_is_read(save, eta):
    np.testing.assert_array_equal(read_media(save(eta=scipy.sparse.csc_array(eta))), [eta])
    np.testing.assert_array_equal(read_media(save(scan={"eta": scipy.sparse.csc_array(eta)})), [eta])


def test_a_sparse_matrix_with_damaged_indices_is_refused(save):
    matrix = scipy.sparse.csc_array(ETA)
    matrix.indices[-1] = 10**6
    with pytest.raises(bpdiff.BpdiffError, match="damaged"):
        read_media(save(eta=matrix))


@pytest.mark.parametrize("name", ["data", "field"])
def test_the_fields_of_a_struct_are_read(save, tmp_path, name):
    write_geometry(tmp_path, 2, 5, 4)
    data, _, media = bpdiff.load_data(save(scan={name: field(2, 5, 4), "title": "run 12", "truth": {"Eta": ETA}}))
    np.testing.assert_array_equal(data, [field(2, 5, 4)])
    np.testing.assert_array_equal(media, [ETA])


def test_what_is_no_array_or_is_there_twice_is_named(save):
    with pytest.raises(bpdiff.BpdiffError, match=r"\['eta'\], which are text"):
        read_media(save(eta="disc", x=ETA))
    with pytest.raises(bpdiff.BpdiffError, match=r"a/eta.*b/eta"):
        read_media(save(a={"eta": ETA}, b={"eta": ETA}))


@pytest.mark.parametrize(
    ("saved", "shape"),
    [((2, 5), (1, 2, 5, 1)), ((3, 2, 5), (3, 2, 5, 1)), ((1, 5), (1, 1, 5, 1)), ((4, 3), (4, 3, 1, 1))],
)
def test_the_axes_that_matlab_drops_are_restored(save, tmp_path, saved, shape):
    write_geometry(tmp_path, *shape[1:])
    np.testing.assert_array_equal(bpdiff.load_data(save(u=field(*saved)))[0], field(*saved).reshape(shape))


def test_nan_marks_an_unmeasured_pair_without_a_geometry_file(tmp_path, caplog):
    diagonal = np.eye(80, dtype=bool)
    np.save(tmp_path / "scan.npy", np.where(diagonal, np.nan, field(2, 3, 80, 80)))
    data, acquisition, _ = bpdiff.load_data(tmp_path / "scan.npy")
    np.testing.assert_array_equal(acquisition.mask, ~diagonal)
    np.testing.assert_array_equal(data, field(2, 3, 80, 80) * ~diagonal)
    assert "240 of 19,200 pairs are NaN" in caplog.text and "the paper's is assumed" in caplog.text


def test_a_pair_that_is_nan_in_one_medium_stays_in_the_others(tmp_path):
    write_geometry(tmp_path, 2, 5, 4)
    data = field(3, 2, 5, 4)
    data[2, 1, 3, 0] = np.nan
    np.save(tmp_path / "scan.npy", data)
    read, acquisition, _ = bpdiff.load_data(tmp_path / "scan.npy")
    assert acquisition.mask is None
    np.testing.assert_array_equal(read, data)


@pytest.mark.parametrize("place", [np.s_[:, 1], np.s_[2, 1]])
def test_a_frequency_with_no_measured_pair_is_refused_by_name(tmp_path, place):
    write_geometry(tmp_path, 2, 5, 4)
    data = field(3, 2, 5, 4)
    data[place] = np.nan
    np.save(tmp_path / "scan.npy", data)
    with pytest.raises(bpdiff.BpdiffError, match="Every pair at the frequency 1 is NaN"):
        bpdiff.load_data(tmp_path / "scan.npy")


def test_no_other_array_stands_in_for_a_broken_link(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["eta"], file["other"] = h5py.SoftLink("/gone"), ETA
    with pytest.raises(bpdiff.BpdiffError, match=r"\['eta'\], which are .* broken links"):
        read_media(tmp_path / "scan.h5")


def test_the_name_of_an_npy_file_does_not_make_it_a_medium(tmp_path):
    np.save(tmp_path / "eta.npy", field(3, 80, 80))
    assert bpdiff.load_data(tmp_path / "eta.npy")[2] is None


def matlab_element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def test_a_matlab_file_that_also_holds_an_object_is_read(tmp_path):
    """MATLAB saves a string, a date or a table as an opaque array: flags, three names and a reference."""
    text, number, array, opaque, uint32 = 1, 6, 14, 17, 13
    flags = [matlab_element(number, struct.pack("<II", kind, 0)) for kind in (opaque, uint32)]
    reference = flags[1] + matlab_element(5, struct.pack("<ii", 6, 1)) + matlab_element(text, b"")
    reference += matlab_element(number, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    names = b"".join(matlab_element(text, name) for name in (b"label", b"MCOS", b"string"))
    scipy.io.savemat(tmp_path / "scan.mat", {"data": field(2, 4, 3)})
    saved, label = (tmp_path / "scan.mat").read_bytes(), flags[0] + names + matlab_element(array, reference)
    (tmp_path / "scan.mat").write_bytes(saved[:128] + matlab_element(array, label) + saved[128:])
    write_geometry(tmp_path, 2, 4, 3)
    np.testing.assert_array_equal(bpdiff.load_data(tmp_path / "scan.mat")[0][0], field(2, 4, 3))


@pytest.mark.parametrize("kind", [float, complex])
def test_moduli_without_their_phase_are_refused_as_such(tmp_path, kind):
    np.save(tmp_path / "scan.npy", abs(field(2, 4, 3)).astype(kind))
    write_geometry(tmp_path, 2, 4, 3)
    with pytest.raises(bpdiff.BpdiffError, match="moduli without their phase"):
        bpdiff.load_data(tmp_path / "scan.npy")
