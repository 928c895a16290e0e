"""Locks, failures of the system, files that are open elsewhere, and the reading of rows."""

import builtins
import concurrent.futures
import errno
import io
import os
import shlex
import socket
from pathlib import Path

import filelock
import h5py
import nibabel
import numpy as np
import PIL.Image
import psutil
import pytest

import bpdiff
from bpdiff import files
from bpdiff.io.datasets.data_file import row_reader
from bpdiff.io.readers.media_files import read_media
from bpdiff.media import mri

ROWS = np.arange(6 * 64, dtype=np.float32).reshape(6, 8, 8)


def write(path, values=ROWS, userblock_size=None, **options):
    with files.atomic(path) as scratch, h5py.File(scratch, "w", userblock_size=userblock_size) as file:
        file.create_dataset("eta", data=values, **options)
    return path


def refusal(folder):
    with pytest.raises(bpdiff.BpdiffError, match="in use") as error, files.exclusive(folder):
        pass
    return str(error.value)


def test_a_held_lock_is_named_with_its_holder(tmp_path):
    with files.exclusive(tmp_path):
        message = refusal(tmp_path)
    assert str(tmp_path / ".lock") in message and f"process {os.getpid()} on the host {socket.gethostname()}" in message


@pytest.mark.filterwarnings("ignore:flock not supported")
@pytest.mark.parametrize(("content", "holder"), [("4242\nnode17\n", "4242 on the host node17"), ("", "left no record")])
def test_a_soft_lock_of_a_killed_job_is_cleared_as_the_message_says(tmp_path, monkeypatch, content, holder):
    monkeypatch.setattr(filelock, "FileLock", filelock.SoftFileLock)
    lock = tmp_path / "my run" / ".lock"
    lock.parent.mkdir()
    lock.write_text(content)
    if content:  # some versions of filelock clear an old, empty lock by themselves
        os.utime(lock, (86400, 86400))
    message = refusal(lock.parent)
    assert holder in message and (not content or "since 1970-01-02 00:00:00 UTC" in message)
    command, target = shlex.split(message.split("with: ")[-1])
    assert command == "rm"
    Path(target).unlink()
    with files.exclusive(lock.parent):
        pass


@pytest.mark.filterwarnings("ignore:flock not supported")
@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_folder_is_held_where_flock_is_missing(tmp_path, monkeypatch, number):
    def no_flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_flock)
    for _ in range(2):
        with files.exclusive(tmp_path):
            assert f"process {os.getpid()} " in refusal(tmp_path)


@pytest.mark.parametrize("number", [errno.ESTALE, errno.EIO, errno.EMFILE])
@pytest.mark.parametrize("form", ["plain", "wrapped", "quoted"])
def test_a_failure_of_the_system_is_not_called_damage(tmp_path, number, form):
    failure = OSError(number, os.strerror(number))
    with pytest.raises(OSError, match=os.strerror(number)) as error, files.reading(tmp_path):
        if form == "wrapped":
            raise ValueError("not a zip file") from failure
        if form == "quoted":
            raise KeyError(f"Unable to open object (file read failed: errno = {number}, error message = '...')")
        raise failure
    assert error.value.errno == number and str(tmp_path) in str(error.value) and "damaged" not in str(error.value)
    assert not isinstance(error.value, bpdiff.BpdiffError)


def write_stack(path):
    first, *rest = map(PIL.Image.fromarray, np.random.default_rng(0).integers(0, 256, (3, 100, 100), np.uint8))
    first.save(path, save_all=True, append_images=rest)


def write_volume(path):
    nibabel.Nifti1Image(ROWS, np.eye(4)).to_filename(path)


@pytest.mark.parametrize(
    ("name", "save", "read"),
    [
        ("a.tif", write_stack, read_media),
        ("a.h5", write, read_media),
        ("a.nii", write_volume, mri.read_volume),
        ("a.nii.gz", write_volume, mri.read_volume),
    ],
)
def test_whichever_read_fails_the_result_is_right_or_the_failure_is_reported(tmp_path, monkeypatch, name, save, read):
    class Flaky(io.FileIO):
        reads = failing = 0

        def count(self):
            Flaky.reads += 1
            if Flaky.reads == Flaky.failing:
                raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))

        def readinto(self, buffer):
            self.count()
            return super().readinto(buffer)

        def readall(self):
            self.count()
            return super().readall()

    def flaky_open(file, *args, real=open, **options):
        return io.BufferedReader(Flaky(file)) if str(file) == str(path) else real(file, *args, **options)

    save(path := tmp_path / name)
    expected = read(path)
    for module in (io, builtins):
        monkeypatch.setattr(module, "open", flaky_open)
    read(path)
    assert Flaky.reads
    for failing in range(1, Flaky.reads + 1):
        Flaky.reads, Flaky.failing = 0, failing
        try:
            np.testing.assert_array_equal(read(path), expected)
        except OSError as error:
            assert error.errno == errno.ESTALE


def test_an_array_that_the_system_fails_to_open_is_not_passed_over(tmp_path, monkeypatch):
    def failing(group, name, real=h5py.Group.__getitem__):
        if name in ("eta", b"eta"):
            raise KeyError(f"Unable to open object (file read failed: errno = {errno.EIO}, error message = '...')")
        return real(group, name)

    with h5py.File(path := write(tmp_path / "a.h5"), "r+") as file:
        file["other"] = -ROWS
    monkeypatch.setattr(h5py.Group, "__getitem__", failing)
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        read_media(path)


@pytest.mark.parametrize("userblock_size", [None, 512, 4096])
def test_hdf5_is_recognised_behind_any_user_block(tmp_path, userblock_size):
    (tmp_path / "zeros.h5").write_bytes(bytes(10_000))
    assert files.is_hdf5(write(tmp_path / "a.h5", userblock_size=userblock_size))
    assert not files.is_hdf5(tmp_path / "zeros.h5") and not files.is_hdf5(tmp_path)


def test_running_out_of_descriptors_is_reported_as_such(tmp_path):
    resource, path = pytest.importorskip("resource"), write(tmp_path / "a.h5")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    with pytest.raises(OSError, match="ulimit"):
        resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
        try:
            with files.read_hdf5(path):
                pass
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_damage_is_still_damage_in_a_retry_after_a_failure(tmp_path):
    (tmp_path / "a.json").write_text("{")
    try:
        raise OSError(errno.EIO, "Input/output error")
    except OSError:
        with pytest.raises(bpdiff.BpdiffError, match="damaged"):
            files.read_json(tmp_path / "a.json", "run")


@pytest.mark.parametrize("locking", [None, True, False])
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_this_process_has_open_is_read_and_stays_open(tmp_path, mode, locking):
    with h5py.File(path := write(tmp_path / "a.h5"), mode, locking=locking) as file:
        dataset = file["eta"]
        np.testing.assert_array_equal(read_media(path), ROWS)
        np.testing.assert_array_equal(row_reader(path, "eta")([2]), ROWS[[2]])
        np.testing.assert_array_equal(dataset, ROWS)


def test_a_file_that_this_process_is_still_writing_is_read(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["eta"] = ROWS
        np.testing.assert_array_equal(read_media(tmp_path / "a.h5"), ROWS)


def test_rows_show_changes_that_are_not_yet_saved(tmp_path):
    read = row_reader(path := write(tmp_path / "a.h5"), "eta")
    read([0])
    with h5py.File(path, "r+") as file:
        dataset = file["eta"]
        read([0])
        dataset[1] = -1
        assert (read([1]) == -1).all()


@pytest.mark.parametrize("dtype", ["f4", ">f8", "c8", "i2"])
@pytest.mark.parametrize("options", [{}, {"userblock_size": 512}, {"compression": "gzip"}, {"chunks": (2, 4, 4)}])
def test_rows_are_writable_copies_in_the_order_asked(tmp_path, dtype, options):
    read = row_reader(write(tmp_path / "a.h5", ROWS.astype(dtype), **options), "eta")
    read([4, 0])[:] = 0
    np.testing.assert_array_equal(read(np.array([4, 0, 4, -1])), ROWS[[4, 0, 4, 5]])


def test_rows_follow_a_file_that_is_replaced_or_cut_short(tmp_path):
    read = row_reader(path := write(tmp_path / "a.h5"), "eta")
    read([5])
    write(path, -ROWS, userblock_size=1024)
    np.testing.assert_array_equal(read([5]), -ROWS[[5]])
    with pytest.raises(bpdiff.BpdiffError, match="has 6 rows"):
        read([6])
    os.truncate(path, path.stat().st_size - 100)
    with pytest.raises(bpdiff.BpdiffError, match="truncated"):
        read([5])


def test_threads_read_many_files_with_one_use_of_hdf5_each_and_leave_none_open(tmp_path, monkeypatch):
    paths = [write(tmp_path / f"{number}.h5", ROWS + number) for number in range(40)]
    for _ in range(2):
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            rows = list(pool.map(lambda path: row_reader(path, "eta")([3])[0], 3 * paths))
        np.testing.assert_array_equal(rows, 3 * [ROWS[3] + number for number in range(40)])
        monkeypatch.setattr(files, "read_hdf5", None)
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]
