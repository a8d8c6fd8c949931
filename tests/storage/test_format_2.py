"""Files of format 2 keep predicting what their models did when they were saved.

Never write these files again: they stand for those that users hold.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk

FIXTURES = Path(__file__).parents[1] / "fixtures"
Z = np.array([[0.15, 0.8], [0.5, 0.45], [0.9, 0.2]])
STORED = json.loads((FIXTURES / "predictions_format_2.json").read_text())


def bend(X):
    return X + X**2


def plane(X):
    return np.column_stack([np.ones(len(X)), X[:, 0]])


FUNCTIONS = {"bend": bend, "plane": plane}


@pytest.mark.parametrize("name", STORED)
def test_a_file_predicts_as_when_it_was_saved(name):
    model = fk.load(FIXTURES / f"{name}_format_2.npz", functions=FUNCTIONS)
    mean, std = model.predict(Z, return_std=True)
    assert_allclose([mean.ravel(), std.ravel()], STORED[name], rtol=1e-6)


def test_the_outputs_keep_their_names():
    summary = str(fk.load(FIXTURES / "named_outputs_format_2.npz").summary())
    assert "lift" in summary
    assert "drag" in summary
