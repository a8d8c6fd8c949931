from fastkrig.core import cache


def test_a_damaged_file_counts_as_missing(tmp_path):
    files = cache._Files(str(tmp_path), "function")
    files.save("key", [1, 2])
    assert files.load("key") == [1, 2]
    assert files.load("another key") is None
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-3])
    assert files.load("key") is None


def test_a_change_anywhere_in_the_core_drops_compiled_code(tmp_path, monkeypatch):
    files = cache._Files(str(tmp_path), "function")
    files.save("key", "old")
    monkeypatch.setattr(cache, "CORE_HASH", "0" * 16)
    assert files.load("key") is None
    files.save("key", "new")
    assert len(list(tmp_path.iterdir())) == 1
