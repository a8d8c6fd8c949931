import subprocess
import sys

import numba
import numpy as np
import pytest

from fastkrig.core.compiler import cache
from fastkrig.core.compiler.jit import inner, jit


def test_a_damaged_file_counts_as_missing(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    files = cache.CompiledFiles(cache.source_hash)
    files.save("key", [1, 2])
    assert files.load("key") == [1, 2]
    assert files.load("another key") is None
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-3])
    assert files.load("key") is None


def test_an_edit_or_a_move_in_any_subfolder_changes_the_hash(tmp_path):
    file = tmp_path / "linalg/deep/solve.py"
    file.parent.mkdir(parents=True)
    file.write_text("a = 1")
    hashes = [cache.source_hash(tmp_path)]
    file.write_text("a = 2")
    hashes.append(cache.source_hash(tmp_path))
    file.rename(tmp_path / "linalg/solve.py")
    assert len({*hashes, cache.source_hash(tmp_path)}) == 3


def test_only_the_packages_own_folder_loses_older_versions(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "IN_PACKAGE", tmp_path / "package")
    for parent, is_kept in ("shared", True), ("package", False):
        older = tmp_path / parent / "fastkrig-0123"
        older.mkdir(parents=True)
        monkeypatch.setattr(cache, "_parents", lambda older=older: [older.parent])
        assert cache.cache_folder.__wrapped__() == older.parent / cache.FOLDER_NAME
        assert older.exists() == is_kept


def test_a_numba_without_an_internal_interface_is_named():
    code = "import numba.np.arrayobj as m; del m.populate_array; from fastkrig.core import predict"
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "ImportError: fastkrig cannot use Numba" in error
    assert "populate_array" in error.splitlines()[-1]


def test_numbas_internals_are_named_in_two_modules():
    users = [
        path.name
        for path in cache.CORE.parent.rglob("*.py")
        if any(word in path.read_text("utf-8") for word in ("numba.core", "numba.np", "_nrt"))
    ]
    assert sorted(users) == ["numba_internals.py", "quick_pipeline.py"]


def test_a_folder_that_cannot_be_written_is_read_and_new_code_goes_elsewhere(tmp_path, monkeypatch):
    site = tmp_path / "site"
    own = tmp_path / "own"
    files = cache.CompiledFiles(cache.source_hash)
    monkeypatch.setattr(cache, "cache_folder", cache.cache_folder.__wrapped__)
    monkeypatch.setattr(cache, "shared_folders", cache.shared_folders.__wrapped__)
    monkeypatch.setattr(cache, "_parents", lambda: [site])
    files.save("warmed", 1)
    monkeypatch.setattr(cache, "_parents", lambda: [own, site])
    assert files.load("warmed") is None
    # Permissions do not bind the superuser, so they are imitated.
    with monkeypatch.context() as patch:
        patch.setattr(cache.os, "access", lambda path, mode: site not in path.parents)
        assert files.load("warmed") == 1
    monkeypatch.setenv("FASTKRIG_SHARED_CACHE", str(site))
    files.save("new", 2)
    assert (files.load("warmed"), files.load("new")) == (1, 2)
    assert len(list(site.rglob("*.nbc"))) == len(list(own.rglob("*.nbc"))) == 1


def test_a_caller_that_allocates_cannot_take_uncounted_views():
    pair = inner(lambda array: (array, 1))
    assert jit(lambda array: pair(array)[0][1])(np.arange(3.0)) == 1
    with pytest.raises(numba.TypingError, match="count no references"):
        numba.njit(lambda array: pair(array)[1])(np.arange(3.0))


@pytest.mark.parametrize("view", [np.s_[:], np.s_[::-1, 1::2], np.s_[:, :, ::-1]])
def test_entries_are_indexed_as_in_numpy(view):
    def swap(array, i, j, k):
        array[i, j, k], array[0, -1, 1] = array[0, -1, 1], array[i, j, k] + array[-1][j][k]

    ours = np.arange(60.0).reshape(3, 4, 5)
    theirs = np.arange(60.0).reshape(3, 4, 5)
    for index in (1, 1, 3), (-3, -2, -1):
        jit(swap)(ours[view], *index)
        swap(theirs[view], *index)
    assert np.array_equal(ours, theirs)
