"""The C library installs, and serves projects that know nothing of its sources."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fastkrig as fk
from tests import reference

OUTSIDE = Path(__file__).parent / "outside"


def run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def unoptimised(sources, folder):
    """Return a copy of the library that compiles quickly."""
    shutil.copytree(sources, folder, ignore=shutil.ignore_patterns("*.so"))
    build = folder / "CMakeLists.txt"
    build.write_text(build.read_text().replace("-O3", "-O0"))
    return folder


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names the compilers' options on Linux")
@pytest.mark.parametrize("shared", ["OFF", "ON"])
def test_an_installed_library_serves_c_cpp_and_fortran(shared, sources, tmp_path, compiler):
    for tool in "cmake", "gcc", "g++", "gfortran", "pkg-config":
        compiler(tool)
    tree = unoptimised(sources, tmp_path / "tree")
    run(
        "cmake",
        "-S",
        tree,
        "-B",
        tree / "build",
        f"-DBUILD_SHARED_LIBS={shared}",
        "-DFASTKRIG_OPENMP=ON",
    )
    run("cmake", "--build", tree / "build")
    run("cmake", "--install", tree / "build", "--prefix", tmp_path / "first")
    shutil.rmtree(tree)
    prefix = (tmp_path / "first").rename(tmp_path / "moved")
    (library,) = prefix.rglob("libfastkrig_c.so" if shared == "ON" else "libfastkrig_c.a")
    model = fk.Kriging(fk.Matern52(0.5)).fit(*reference.runs(20, 2))
    fk.export_model(model, tmp_path / "model.fkm")

    def check(program):
        version, mean = run(program, cwd=tmp_path).split()
        assert version == fk.__version__
        assert float(mean) == pytest.approx(model.predict([0.5, 0.25])[0])

    for language in "C", "CXX", "Fortran":
        build = tmp_path / language
        run(
            "cmake",
            "-S",
            OUTSIDE,
            "-B",
            build,
            f"-DLANGUAGE={language}",
            f"-Dfastkrig_ROOT={prefix}",
        )
        run("cmake", "--build", build)
        check(build / "user")
    search = os.environ | {"PKG_CONFIG_PATH": str(library.parent / "pkgconfig")}
    for tool, source, package in [
        ("gcc", "user.c", "fastkrig"),
        ("g++", "user.c", "fastkrig"),
        ("gfortran", "user.f90", "fastkrig-fortran"),
    ]:
        flags = run("pkg-config", "--cflags", "--libs", package, env=search).split()
        run(tool, OUTSIDE / source, *flags, f"-Wl,-rpath,{library.parent}", "-o", tmp_path / tool)
        check(tmp_path / tool)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "width"), [(8, "int64_t"), (4, None), ("ANY", None)])
def test_the_integers_are_those_of_the_blas_that_is_found(size, width, sources, tmp_path, compiler):
    """A stand-in for CMake's search says what it was asked for."""
    compiler("cmake")
    (tmp_path / "FindBLAS.cmake").write_text('message(STATUS "integers of ${BLA_SIZEOF_INTEGER}")')
    options = f"-DCMAKE_MODULE_PATH={tmp_path.as_posix()}", f"-DBLA_SIZEOF_INTEGER={size}"
    more = "-DFASTKRIG_BLAS=ON", "-DCMAKE_EXPORT_COMPILE_COMMANDS=ON", "-DCMAKE_Fortran_COMPILER=NO"
    printed = run("cmake", "-S", sources, "-B", tmp_path, *options, *more)
    commands = (tmp_path / "compile_commands.json").read_text()
    assert f"integers of {8 if width else 4}" in printed
    assert re.findall(r"FASTKRIG_BLAS_INT=(\w+)", commands) == ([width] if width else [])
