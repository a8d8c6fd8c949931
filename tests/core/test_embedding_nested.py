import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig import core
from tests import reference

X, y = reference.runs(700, 3)
Z = np.vstack([reference.points(150, 3) + 0.01, X[:2], [[1e4, 0, 0]]])


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.parametrize(
    ("options", "values"),
    [
        ({}, y),
        ({"trend": "zero", "nugget": 0.01, "n_groups": 2}, y),
        ({"trend": "linear"}, np.column_stack([y, y**2])),
        ({"trend": "linear", "n_nearest": 3}, np.column_stack([y, y**2])),
        ({"trend": 1.5, "n_nearest": 1}, y),
    ],
)
def test_a_nested_state_predicts_as_its_model_does(options, values):
    model = fk.NestedKriging(fk.Matern32(0.4), **{"n_groups": 9, **options}).fit(X, values)
    state = model.to_state()
    expected, std = model.predict(Z, return_std=True)
    memory = np.append(core.workspace(state).memory, np.zeros(10**4))
    work = memory[: -(10**4)]
    beyond = memory[-(10**4) :]
    work[1:] = np.nan
    mean, variance = np.empty((2, len(Z), values.ndim))
    for rows in slice(None), slice(1):
        assert core.predict_many(state, Z[rows], mean[rows], variance[rows], work) == core.OK
        assert_allclose([mean.squeeze(), variance.squeeze()], [expected, std**2], 1e-6, 1e-8)
    assert not beyond.any()


def test_other_aggregations_are_refused():
    model = fk.NestedKriging(fk.Matern32(0.4, 1.0), aggregation="poe").fit(X, y)
    with pytest.raises(fk.InputError, match="poe"):
        model.to_state()
