import pickle

import numpy as np
import pytest

import fastkrig as fk
from fastkrig import functions


def test_known_values():
    assert functions.branin([(np.pi + 5) / 15, 2.25 / 15]) == pytest.approx(0.397887, abs=1e-6)
    best = [0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573]
    assert functions.hartmann6(best) == pytest.approx(-3.32237, abs=1e-5)
    assert functions.ishigami([np.pi / 2, np.pi / 2, 1]) == pytest.approx(8.1)
    assert functions.g_function([0.0, 0.5]) == pytest.approx(3 / 2 * 2 / 3)
    assert functions.borehole(np.mean(functions.borehole.inputs, axis=1)) == pytest.approx(70.8729)
    river = [1000, 30, 50, 55, 8, 55.5, 5000, 300]
    height = (1000 / (300 * 30 * 1e-3**0.5)) ** 0.6
    assert functions.flood(river, output="overflow") == pytest.approx(height - 13.5)
    assert functions.flood(river) == pytest.approx(1.4 - 0.8 * np.exp(-1000 / (height - 13.5) ** 4))


@pytest.mark.parametrize("name", [name for name in functions.__all__ if name.islower()])
def test_each_function_runs_on_its_inputs(name):
    function = getattr(functions, name)
    x = [np.mean(law) if isinstance(law, tuple) else law.median() for law in function.inputs]
    assert len(x) == len(function.names)
    assert function([x, x]).tolist() == [function(x)] * 2
    assert pickle.loads(pickle.dumps(function)) is function
    with pytest.raises(fk.InputError, match="row 1"):
        function([x, np.full(len(x), np.nan)])
