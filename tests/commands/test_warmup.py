import os
import stat
import subprocess
import sys

import pytest

from fastkrig.__main__ import main
from fastkrig.commands import warmup


def test_info(capsys):
    main(["info"])
    text = capsys.readouterr().out
    assert all(word in text for word in ("numba", "vector width", "BLAS", "threads", "cache"))


@pytest.mark.slow
def test_every_job_runs(capsys):
    main(["warmup"])
    lines = capsys.readouterr().out.splitlines()
    assert sorted(line.rsplit(maxsplit=2)[0] for line in lines[:-1]) == sorted(warmup.JOBS)


@pytest.mark.slow
def test_users_read_a_shared_cache_and_compile_nothing(tmp_path, monkeypatch):
    shared = tmp_path / "shared"
    own = tmp_path / "own"
    monkeypatch.setattr(warmup, "JOBS", ["designs and variograms"])
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(own))
    former = os.umask(0o077)
    try:
        main(["warmup", "--shared", str(shared)])
    finally:
        os.umask(former)
    files = sorted(shared.rglob("*"))
    assert any(path.suffix == ".nbc" for path in files)
    assert all(path.stat().st_mode & stat.S_IROTH for path in [shared, *files])
    monkeypatch.setenv("FASTKRIG_SHARED_CACHE", str(shared))
    subprocess.run([sys.executable, "-c", "import fastkrig as fk; fk.design.lhs(9, 3)"], check=True)
    assert sorted(shared.rglob("*")) == files
    assert not list(own.rglob("*.nbc"))


@pytest.mark.parametrize("option", ["--processes=0", f"--shared={__file__}"])
def test_a_bad_option_is_an_error_without_a_traceback(option, capsys):
    with pytest.raises(SystemExit):
        main(["warmup", option])
    assert capsys.readouterr().err.startswith("error: ")
