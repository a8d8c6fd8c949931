import numpy as np
import pytest
from matplotlib import pyplot as plt

import fastkrig as fk
from fastkrig.functions import ishigami
from tests import reference


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_designs():
    U, ax = reference.points(20, 4), plt.subplots()[1]
    assert fk.plot.design(U, ["x3", 1], ax=ax) is ax
    assert np.array_equal(ax.collections[0].get_offsets(), U[:, [3, 1]])
    assert sum(panel.get_visible() for panel in fk.plot.design(U).flat) == 6
    assert fk.plot.design(U[:, 0], names=["depth"]).get_xlabel() == "depth"


def test_scans():
    scan = fk.design.radial_scan(reference.points(30, 3))
    curve, threshold = fk.plot.radial_scan(scan).lines
    assert (curve.get_ydata().max(), threshold.get_ydata()[0]) == (scan.statistic, scan.threshold)
    assert (
        "x0, x1, x2"
        in fk.plot.radial_scan(fk.design.radial_scan(reference.points(30, 3), 3)).get_title()
    )


def test_indices():
    result = fk.sensitivity.sobol_indices(ishigami, ishigami.inputs, n=64, rng=0)
    ax = fk.plot.sobol_indices(result)
    assert [bar.get_height() for bar in ax.patches] == pytest.approx([*result.first, *result.total])
    assert [label.get_text() for label in ax.get_xticklabels()] == list(ishigami.names)
    with pytest.raises(fk.InputError, match="result of"):
        fk.plot.sobol_indices(result.first)


def test_effects():
    effects = fk.sensitivity.main_effects(ishigami, ishigami.inputs, rng=0)
    axes = fk.plot.main_effects(effects, axes=fk.plot.main_effects(effects), label="again")
    assert np.array_equal(axes[1].lines[1].get_ydata(), effects["x2"].mean)
    with pytest.raises(fk.InputError, match="Give 3"):
        fk.plot.main_effects(effects, axes=axes[:2])
    surface = fk.sensitivity.interaction(ishigami, ishigami.inputs, (0, 2), rng=0)
    assert fk.plot.interaction(surface).get_ylabel() == "x3"


def test_figures_of_models():
    x, X = np.linspace(0, 6, 8), fk.design.sobol(32, 2, rng=0)
    curve, surface = fk.Kriging().fit(x, np.sin(x)), fk.Kriging().fit(X, fk.functions.branin(X))
    ax = fk.plot.band(curve, n_paths=3, bounds=[(-1, 7)])
    assert np.allclose(ax.lines[0].get_ydata(), curve.predict(ax.lines[0].get_xdata()))
    assert len(ax.lines) == 5
    assert [ax.get_xlabel() for ax in fk.plot.slices(surface)] == ["x0", "x1"]
    assert fk.plot.maps(surface, (1, 0))[1].get_xlabel() == "x1"
    assert len(fk.plot.validation(surface, decorrelate=True)[2].lines[0].get_xdata()) == 31
    bins = fk.variogram(X, surface.y_)
    assert len(fk.plot.variogram(bins, *bins.fit()).lines) == 1


def test_figures_of_sequential_designs():
    f = fk.functions.branin
    study = fk.Optimizer(f.inputs, rng=0)
    result = fk.sequential.run(study, f, 14)
    study.ask(2)
    assert np.allclose(
        fk.plot.convergence(result, 0.39).lines[1].get_ydata(), result.history - 0.39
    )
    assert [text.get_text() for text in fk.plot.criterion(study).get_legend().texts] == [
        "runs",
        "pending",
    ]
    assert (
        len(
            fk.plot.excursion(fk.invert(f, f.inputs, threshold=80, budget=14, rng=0))
            .get_legend()
            .texts
        )
        == 2
    )
    assert (
        fk.plot.excursion(fk.invert(np.sum, [(0, 1)], threshold=0.3, budget=6, rng=0)).get_xlabel()
        == "x0"
    )
