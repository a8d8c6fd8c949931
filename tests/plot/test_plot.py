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
    U = reference.points(20, 4)
    ax = plt.subplots()[1]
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


def test_a_scan_shows_its_worst_angle_and_the_projected_points():
    U = reference.points(40, 2)
    U[:, 1] = (U[:, 0] + 0.5) % 1
    ax = fk.plot.radial_scan(fk.design.radial_scan(U))
    assert "worst: 135°" in [text.get_text() for text in ax.get_legend().texts]
    points, projected = (dots.get_offsets().data for dots in ax.figure.axes[1].collections)
    assert np.array_equal(points, U)
    assert np.unique(projected.round(9), axis=0).tolist() == [[0.25, 0.75], [0.75, 0.25]]


def test_a_design_with_text():
    ax = fk.plot.design([[0.1, "tin"], [0.7, "steel"], [0.4, "tin"]])
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert [labels[int(y)] for _, y in ax.collections[0].get_offsets()] == ["tin", "steel", "tin"]


def test_each_ranking_is_drawn_over_its_own_inputs():
    X = np.random.default_rng(0).random((60, 5))
    y = 3 * X[:, 0] + 2 * np.cos(2 * np.pi * X[:, 1]) + 3 * X[:, 2] ** 3
    result = fk.select_inputs(X, y, folds=None)
    assert not np.array_equal(*result.orders)
    axes = fk.plot.selection(result).figure.axes[::-1]
    for ax, order, path in zip(axes, result.orders, result.paths, strict=True):
        assert [label.get_text() for label in ax.get_xticklabels()] == [f"x{c}" for c in order]
        assert np.array_equal(ax.lines[0].get_xydata().T, [ax.get_xticks(), path])


def test_a_constrained_band_holds_its_line_and_names_the_mode():
    model = fk.ConstrainedKriging(constraints=[fk.Monotone(), fk.Bounded(0, 1)])
    model.fit([0, 0.2, 0.45, 0.6, 0.8, 1], [0, 0.02, 0.3, 0.95, 1, 1])
    lines = {line.get_label(): line.get_data() for line in fk.plot.band(model).lines}
    x, mean = lines["posterior mean"]
    low, high = model.quantiles(x)
    assert np.all((low - 1e-9 <= mean) & (mean <= high + 1e-9))
    assert np.array_equal(lines["mode"][1], model.predict(x))


def test_the_edge_of_an_excursion_set_is_the_level_set():
    result = fk.invert(np.linalg.norm, [(0, 1)] * 2, threshold=0.7, budget=20, rng=0)
    edge = fk.plot.excursion(result).collections[0].get_paths()[0].vertices
    assert np.abs(result.model.predict(edge) - 0.7).max() < 1e-5


@pytest.mark.parametrize("n", [10, 250])
def test_the_variogram_cloud_shows_every_pair(n):
    cloud = fk.variogram_cloud(*reference.runs(n, 2))
    (drawn,) = fk.plot.variogram_cloud(cloud).collections
    if n == 10:
        assert np.array_equal(drawn.get_offsets().T, cloud)
    else:
        assert drawn.get_array().sum() == n * (n - 1) / 2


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
    x = np.linspace(0, 6, 8)
    X = fk.design.sobol(32, 2, rng=0)
    curve = fk.Kriging().fit(x, np.sin(x))
    surface = fk.Kriging().fit(X, fk.functions.branin(X))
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
