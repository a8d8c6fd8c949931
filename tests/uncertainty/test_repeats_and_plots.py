import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
def test_the_distribution_wise_prediction_equals_its_formula():
    kernel = fk.Matern52(1.0, 2.0)
    model = fk.Kriging(kernel, trend="zero").fit([1, 0, 1, 2, 2, 1], [1, 0, 2, 5, 3, 6])
    x = np.array([0.0, 0.4, 1.0, 1.7, 2.0])
    points = np.arange(3.0)
    weights = np.linalg.solve(kernel(points), kernel(points, x)).T
    variance = 2 - np.sum(weights * kernel(x, points), axis=1) + weights**2 @ [0, 14 / 3, 1]
    mean, std = fk.predict_distribution_wise(model, x)
    assert_allclose([mean, std**2], [weights @ [0, 3, 4], variance], atol=1e-9)
    with pytest.raises(fk.InputError, match="no nugget"):
        fk.predict_distribution_wise(fk.Kriging(kernel, nugget=0.1).fit(points, points), x)


def test_the_plots_show_the_results():
    plt = pytest.importorskip("matplotlib.pyplot")
    inputs = {"_a": (0, 1), "$b": (0, 2)}
    result = fk.propagate(lambda X: X[:, 1], inputs, quantiles=0.9, thresholds=1, n=1024, rng=0)
    places = [line.get_xdata()[0] for line in fk.plot.propagation(result).lines]
    assert_allclose(places, [1, 1.8, 1], atol=0.01)
    curves = fk.plot.propagation(fk.propagate(lambda X: X, inputs, n=1024, rng=0), x=[3, 4])
    assert_allclose(curves.lines[0].get_xydata(), [[3, 0.5], [4, 1]], atol=0.01)
    effects = fk.sensitivity.shapley_effects(lambda X: X.sum(axis=1), inputs, n=4096, rng=0)
    bars = fk.plot.shapley_effects(effects).patches
    assert_allclose([bar.get_width() for bar in bars], [0.2, 0.8], atol=0.02)
    axes = fk.plot.posterior(fk.calibrate(lambda X: X, [0.3, 1.5], inputs, noise=1e-4, rng=0))
    assert_allclose(axes[1, 0].lines[0].get_xydata().mean(axis=0), [0.3, 1.5], atol=0.01)
    axes[0, 0].figure.canvas.draw()
    plt.close("all")
