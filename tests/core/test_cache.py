import subprocess
import sys

from fastkrig.core.compiler import cache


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
    code = "import numba.np.arrayobj as module; del module.populate_array; import fastkrig"
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "ImportError: fastkrig cannot use Numba" in error
    assert "populate_array" in error.splitlines()[-1]


def test_numbas_internals_are_named_in_one_module():
    users = [
        path.name
        for path in cache.CORE.parent.rglob("*.py")
        if any(word in path.read_text("utf-8") for word in ("numba.core", "numba.np", "_nrt"))
    ]
    assert users == ["numba_internals.py"]
