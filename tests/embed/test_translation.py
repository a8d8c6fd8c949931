"""Translated functions against the same Python, run by the interpreter."""

import ctypes
import math
import shutil
import subprocess
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastkrig.core.compiler.jit import inner
from fastkrig.core.simd.lanes import WIDTH, absolute, if_less, keep_first, load, splat, total
from fastkrig.embed.translation.kinds import INT, MATRIX, VECTOR, Known, Untranslatable
from fastkrig.embed.translation.unit import Unit
from tests.embed.compiled import STRICT

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


class Pair(NamedTuple):
    low: float
    high: float


def integers(A, k):
    return (k // 3) * 1000 + (k % 3) * 100 + (-7 // abs(k)) + (1 << 40 >> abs(k)) + k / 2


def widening(A, k):
    result = 1
    for _ in range(3):
        result = result * A[0, 1] + 1
    return result


def swaps(A, k):
    a = A[0, 0]
    b = A[-1, -2]
    a, b = b, a - b
    pair = Pair(high=a, low=b)
    low, high = pair
    return 10 * low + high + pair[k & 1]


def loops(A, k):
    result = 0.0
    for i in range(len(A) - 1, -1, -1):
        for j in range(0, A.shape[1], 5):
            if A[i, j] > 0.9:
                break
            j = j + 1
            result += j
        else:
            result += 1000
        if i == 2:
            continue
        for entry in A[i][k:]:
            result += entry
    return result


def slices(A, k):
    block = A[1:, k:100][::-1]
    return block[0, 0] + 10 * block.size + len(A[3:1]) + len(A[0, :-3]) + min(k, 2.5, A[0, 0])


def conditions(A, k):
    inside = -3 < k <= 2
    return math.sqrt(A[0, 0]) if inside and not k & 4 else -(A[1, 1] ** 2)


def in_lanes(A, k):
    x = load(A, (1, 2)) - 0.5
    return total(keep_first(if_less(x, 0.0, absolute(x) * 3.0, splat(1.0) / x), WIDTH - abs(k)))


def in_numpy(A, k):
    x = A[1, 2 : 2 + WIDTH - abs(k)] - 0.5
    return np.where(x < 0, -3 * x, 1 / x).sum()


CASES = [integers, widening, swaps, loops, slices, conditions, in_lanes]


@pytest.mark.parametrize("flags", ["-std=c99 -O0", "-std=c99 -O2 -march=native", "-x c++ -O1"])
def test_c_gives_what_python_does(flags, tmp_path):
    unit = Unit()
    calls = ""
    for number, case in enumerate(CASES):
        name = unit.add(case, MATRIX, INT).text
        calls += f"out[{number}] = {name}(Float64Matrix_from(data, 5, 20), k);\n"
    linkage = 'extern "C"' if "++" in flags else ""
    entry = f"{linkage} void run(double *data, int k, double *out) {{\n{calls}}}\n"
    (tmp_path / "unit.c").write_text(unit.source() + entry)
    command = ["cc", *flags.split(), *STRICT, "-shared", "-fPIC", "unit.c", "-o", "unit.so", "-lm"]
    subprocess.run(command, cwd=tmp_path, check=True)
    library = ctypes.CDLL(str(tmp_path / "unit.so"))
    A = np.random.default_rng(0).random((5, 20))
    out = np.empty(len(CASES))
    for k in -8, -2, 1, 2, 7:
        library.run(A.ctypes, k, out.ctypes)
        assert_allclose(out, [case(A, k) for case in [*CASES[:-1], in_numpy]], rtol=1e-14)


def test_a_known_argument_is_compiled_in():
    unit = Unit()
    unit.add(conditions, MATRIX, Known(2))
    assert "core_conditions(Float64Matrix A)" in unit.source()


@inner
def with_a_list(x):
    x[0] = 1.0
    return [x[0]]


def calls_it(x):
    return with_a_list(x)


def whole_array(x):
    x[:] = 0.0


def either(x):
    return x[0] or x[1]


def changes_kind(x):
    y = x[0]
    y = x
    return y


@pytest.mark.parametrize("function", [whole_array, either, changes_kind])
def test_what_c_would_misread_is_refused(function):
    with pytest.raises(Untranslatable):
        Unit().add(function, VECTOR)


def test_a_refusal_names_the_file_and_line():
    with pytest.raises(Untranslatable, match="is not supported") as refusal:
        Unit().add(calls_it, VECTOR)
    line = with_a_list.py_func.__code__.co_firstlineno + 3
    assert refusal.value.__notes__[0] == f"in {__file__}, line {line}"
