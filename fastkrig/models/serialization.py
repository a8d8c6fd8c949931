"""Options and fits as the JSON header and the arrays of a model file."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from fastkrig.core.linalg.cholesky import LARGEST_JITTER
from fastkrig.core.transforms.log_warp import FLOOR
from fastkrig.errors import FunctionError, InputError
from fastkrig.estimation.fit import ExactFit, Fit, Misfit
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.problem import Problem, require_supported
from fastkrig.gp.categorical import coding_from_plain, coding_to_plain
from fastkrig.gp.noise_shape import NoiseShape
from fastkrig.gp.output_transform import POWERS, OutputTransform
from fastkrig.gp.posterior import Posterior, StoredPosterior
from fastkrig.gp.prior import Prior, check_kernel
from fastkrig.gp.runs import Runs
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import Transform, check_transform
from fastkrig.gp.trend import Frame, FunctionBasis, Trend, check_trend, make_basis
from fastkrig.inputs import checks
from fastkrig.inputs.arrays import check_noise_matrix
from fastkrig.inputs.checks import Array, check_noise, check_table
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.catalogue import from_plain
from fastkrig.kernels.geography import in_space
from fastkrig.kernels.parameters import check_entry, to_plain
from fastkrig.solvers.choice import SolverOptions
from fastkrig.solvers.dense import DENSE
from fastkrig.solvers.grid import Axis, Grid, NodeTable
from fastkrig.solvers.kronecker import KroneckerSolver
from fastkrig.storage import archive
from fastkrig.storage.functions import name_of, named

AnyFit = TypeVar("AnyFit", bound=Fit[Any])
# A function of the user's is checked at this many runs at most, to this share of its size.
MOST_CHECKED = 1000
CHECKED_COLUMNS = 8
SAME = 1e-9
# Format 1 also stored the warnings that a model now finds from its state. They began like this.
FOUND_AGAIN = "Rows ", "The model ", "The errors on left-out", "Between the runs"


def encode(name: str, value: Any) -> Any:
    """Return an option in JSON's terms."""
    if isinstance(value, Kernel):
        return {"kernel": value._to_plain()}
    if isinstance(value, Trend):
        parts = {name: to_plain(part) for name, part in vars(value).items()}
        function = {"basis": {"function": name_of(value.basis)}} if callable(value.basis) else {}
        return {"trend": parts | function}
    if isinstance(value, Transform):
        stages = {"logs": value._logs.tolist(), "rotation": value._rotation.tolist()}
        return {"transform": [table.tolist() for table in value._knots], **stages}
    plain = to_plain(value)
    try:
        json.dumps(plain)
    except TypeError:
        raise InputError(
            f"{name} is {value!r}, which a model file cannot hold. Pickle the model, or first "
            f"reset that option with set_params({name}=...), which leaves the fit as it is."
        ) from None
    return plain


def decode(plain: Any) -> Any:
    if isinstance(plain, dict) and "kernel" in plain:
        return from_plain(plain["kernel"])
    if isinstance(plain, dict) and "transform" in plain:
        return _decode_transform(plain["transform"], plain.get("logs"), plain.get("rotation"))
    if isinstance(plain, dict) and "trend" in plain:
        parts = dict(plain["trend"])
        if isinstance(parts["basis"], dict):
            parts["basis"] = named(parts["basis"]["function"])
        return Trend(**parts)
    return tuple(from_plain(plain)) if isinstance(plain, list) else from_plain(plain)


def _decode_transform(knots: Any, logs: Any, rotation: Any) -> Transform:
    if not logs:
        return Transform(knots)
    table = check_table(logs, "logs")[0]
    if table.shape[1] != 5 or len(knots) not in (0, len(table)) or table[:, FLOOR].min() < 0:
        raise ValueError("its warps do not fit its inputs")
    transform = Transform._smooth(table, knots)
    if not rotation:
        return transform
    matrix = check_table(rotation, "rotation")[0]
    if matrix.shape != (len(table),) * 2 or not np.allclose(matrix @ matrix.T, np.eye(len(table))):
        raise ValueError("its rotation is not an orthogonal matrix")
    return transform._rotated(matrix)


def _read_noise_shape(file: archive.Contents, d: int) -> NoiseShape | None:
    if not file.has("noise_points"):
        return None
    pairs = file.array("noise_angles", (None, 2)) if file.has("noise_angles") else np.empty((0, 2))
    file.require(bool(np.isin(pairs, range(d)).all()), "its angles are no inputs")
    angles = tuple(map(tuple, pairs.astype(int).tolist()))
    d = in_space(np.zeros((1, d)), angles).shape[1]
    points = check_table(file.array("noise_points", (None, d)), "noise_points")[0]
    weights = file.array("noise_weights", (len(points),))
    return NoiseShape(file.array("noise_lengthscales", (d,)), points, weights, angles)


def _read_output_transform(file: archive.Contents) -> OutputTransform | None:
    if (plain := file.header.get("output_transform")) is None:
        return None
    output = OutputTransform(
        plain["kind"],
        float(plain["power"]),
        float(plain["scale"]),
        plain.get("pools_noise") is True,
    )
    allowed = {"log": (0.0, 0.0), "sqrt": (0.5, 0.5), "box-cox": POWERS}.get(output.kind)
    is_valid = allowed is not None and allowed[0] <= output.power <= allowed[1]
    file.require(is_valid and 0 < output.scale < np.inf, f"its output transform is {plain}")
    return output


def function_values(prior: Prior, X: Array) -> dict[str, Array]:
    """Return the arrays by which a file tells later whether it was given the same functions."""
    X = np.ascontiguousarray(X[:: len(X) // MOST_CHECKED + 1])
    values = {}
    if not prior.correlation.is_built_in:
        values["warp_values"] = prior.correlation.features(X)
        values["kernel_values"] = prior.variance * prior.correlation.matrix(
            X, X[:: len(X) // CHECKED_COLUMNS + 1]
        )
    if isinstance(prior.basis, FunctionBasis):
        values["trend_values"] = prior.basis(X)
    return values


def check_functions(file: archive.Contents, prior: Prior, X: Array) -> None:
    for name, values in function_values(prior, X).items():
        stored = file.array(name, (None, None))
        tolerance = SAME * np.abs(stored).max(axis=0)
        if values.shape != stored.shape or not np.all(np.abs(values - stored) <= tolerance):
            raise FunctionError(
                f"The {name.partition('_')[0]}'s function gives other values at the runs than when "
                "the model was saved. Pass the functions as they were then, or fit again."
            )


def fit_to_plain(fit: Fit[Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a header in JSON's terms, and arrays."""
    kernel, nugget, _, _, has_known_noise = fit.problem.space.arguments
    header = {
        "names": fit.names,
        "output_names": fit.rows.output_names,
        "levels": coding_to_plain(fit.rows.coding),
        "trend": encode("trend", fit.problem.trend),
        "given_kernel": encode("kernel", kernel),
        "given_nugget": encode("nugget", nugget),
        "has_known_noise": has_known_noise,
        "method": fit.method,
        "kernel": encode("kernel", fit.kernel),
        "nugget": fit.prior.nugget,
        "level": np.asarray(fit.problem.frame.level).tolist(),
        "transform": encode("transform", fit.runs.transform),
        "output_transform": fit.runs.output and vars(fit.runs.output),
        "is_pseudo_inverse": not fit.prior.solver.is_exact,
        "spread": fit.problem.frame.spread,
        "cautions": fit.warnings,
    }
    rows = fit.rows
    box = np.array([fit.problem.frame.low, fit.problem.frame.high])
    arrays = {"X": rows.X, "y": rows.y, "noise": rows.noise, "box": box, "theta": fit.theta}
    if not fit.prior.correlation.is_built_in or fit.problem.space.lowered.is_on_sphere:
        # Their scales, which give theta its meaning, need more than the box.
        arrays["frame"] = fit.problem.frame.points
    if shape := fit.runs.noise_shape:
        parts = {name: part for name, part in vars(shape).items() if len(part)}
        arrays |= {f"noise_{name}": np.asarray(part, np.float64) for name, part in parts.items()}
    if isinstance(rows.X, NodeTable):
        del arrays["X"]
        header["n_axes"] = len(rows.X.grid.axes)
        arrays |= {f"axis_{j}": axis.points for j, axis in enumerate(rows.X.grid.axes)}
    if rows.groups is not None:
        arrays["groups"] = rows.groups
    if np.any(rows.share != 1):
        arrays["share"] = rows.share
    if rows.gradients is not None:
        arrays["gradients"] = np.nan_to_num(rows.gradients)
        arrays["is_known"] = ~np.isnan(rows.gradients)
    if rows.lacks_values:
        arrays["y"] = np.nan_to_num(rows.y)
        arrays["has_value"] = ~np.isnan(rows.y)
    if rows.noise_correlations is not None:
        arrays["noise_correlations"] = rows.noise_correlations
    if fit.original_misfit:
        header["original_freedom"], arrays["original_squares"] = fit.original_misfit
    if fit.prior.scales is not None:
        arrays["scales"] = fit.prior.scales
    return header, arrays | function_values(fit.prior, fit.runs.sites.X)


def read_fit(
    file: archive.Contents,
    kind: type[AnyFit],
    condition: Callable[[Problem, Prior], Any],
    methods: tuple[str, ...],
    *,
    merges_replicates: bool,
) -> AnyFit:
    """Return a stored fit, checked as a user's input would be. `condition` makes its posterior."""
    rows, scales = _read_rows(file)
    d = rows.X.shape[1]
    level = checks.check_outputs([file.header["level"]], 1, rows.n_outputs)[0]
    box = check_table(file.array("box", (2, d)), "box")[0]
    file.require(bool(np.all(box[0] <= box[1])), "its box is empty")
    points = check_table(file.array("frame", (None, d)), "frame")[0] if file.has("frame") else box
    frame = Frame(points, level, file.number("spread", least=0.0))
    names = None if file.header["names"] is None else file.texts("names")
    file.require(names is None or len(set(names)) == len(names) == d, "its names do not fit X")
    rows = replace(rows, coding=coding_from_plain(file.header.get("levels"), rows.X, names))
    trend = check_trend(decode(file.header["trend"]))
    nugget = check_entry("nugget", decode(file.header["given_nugget"]), zero=True)
    given = check_kernel(decode(file.header["given_kernel"]))
    kernel = decode(file.header["kernel"])
    space = Hyperparameters(given, nugget, frame, names, file.header["has_known_noise"] is True)
    fixed = Hyperparameters(check_kernel(kernel), 0.0, frame, names, True)
    file.require(not fixed.free and type(kernel) is type(given), "its kernel is not a fitted one")
    require_supported(rows, kernel, fixed.correlation, False)
    runs = Runs(
        rows,
        nugget,
        merges_replicates,
        check_transform(decode(file.header.get("transform")), rows.X),
        _read_output_transform(file),
        _read_noise_shape(file, d),
    )
    basis = make_basis(trend, frame, runs.sites.X)
    regularization = "pinv" if file.header.get("is_pseudo_inverse") is True else "jitter"
    options = SolverOptions(file.header.get("solver", "dense"), regularization)
    solver = options.choose(runs.sites, fixed.correlation)
    problem = Problem(runs, names, frame, trend, basis, space, solver)
    theta = space.check_theta(file.array("theta", (len(space.free),)))
    method = checks.check_choice("method", file.header["method"], methods)
    prior = problem.prior_of(kernel, file.number("nugget", least=0.0), scales)
    check_functions(file, prior, runs.sites.X)
    warnings = tuple(text for text in file.texts("cautions") if not text.startswith(FOUND_AGAIN))
    original = None
    if file.has("original_squares"):
        freedom = round(file.number("original_freedom", least=0))
        original = Misfit(freedom, file.array("original_squares", (rows.n_outputs,)))
    return kind(problem, method, theta, kernel, condition(problem, prior), warnings, original)


def exact_fit_to_plain(fit: ExactFit) -> tuple[dict[str, Any], dict[str, Any]]:
    """Also store the weights, so that the loaded model gives means without factoring."""
    header, arrays = fit_to_plain(fit)
    posterior = fit.posterior
    # A model of several ranks opens in one process.
    solver = DENSE if posterior.solver.is_collective else posterior.solver
    header |= {"jitter": posterior.jitter, "solver": solver.name}
    if isinstance(solver, KroneckerSolver):  # it is quickly factored, and has no use for weights
        return header, arrays
    if posterior.left_out:
        arrays["left_out_mean"], arrays["left_out_variance"] = posterior.left_out
    arrays["weights"] = np.atleast_2d(posterior.weights)
    arrays["coefficients"] = np.atleast_2d(posterior.coefficients)
    return header, arrays


def read_exact_fit(file: archive.Contents, methods: tuple[str, ...]) -> ExactFit:
    jitter = file.number("jitter", least=0.0)
    file.require(jitter <= LARGEST_JITTER, f"its jitter is {jitter}")

    def condition(problem: Problem, prior: Prior) -> Posterior:
        sites = problem.observations()
        if file.has("weights"):
            weights = file.array("weights", (sites.n_outputs, len(sites)))
            shape = prior.basis.prior.shape
            coefficients = file.array("coefficients", (sites.n_outputs, shape[-1])).reshape(shape)
            stored = StoredPosterior(prior, sites, jitter, weights, coefficients)
            if file.has("left_out_mean"):
                variances = check_noise(file.array("left_out_variance", (len(sites),)), len(sites))
                stored.left_out = file.array("left_out_mean", sites.y.shape), variances
            # The runs are the truth, and the weights only a short cut.
            if stored.reproduces_sites():
                return stored
        return Posterior.of(prior, sites, jitter)

    return read_fit(file, ExactFit, condition, methods, merges_replicates=True)


def _read_nodes(file: archive.Contents) -> Any:
    axes: list[Axis] = []
    for j in range(round(file.number("n_axes", least=2))):
        points = check_table(file.array(f"axis_{j}", (None, None)))[0]
        file.require(np.array_equal(np.unique(points, axis=0), points), "its axes are not in order")
        first = sum(len(axis.columns) for axis in axes)
        axes.append(Axis(tuple(range(first, first + points.shape[1])), points))
    file.require(file.header.get("solver") == "kronecker", "it has no table of points")
    return NodeTable(Grid(tuple(axes)))


def _read_rows(file: archive.Contents) -> tuple[Sites, Array | None]:
    X = check_table(file.array("X", (None, None)))[0] if file.has("X") else _read_nodes(file)
    scales = gradients = None
    if file.has("scales"):
        scales = file.array("scales", (None,))
        file.require(len(scales) > 1 and scales.min() > 0, "its outputs have no variances")
    if file.has("gradients"):
        gradients = np.where(
            file.array("is_known", X.shape, "b1"), file.array("gradients", X.shape), np.nan
        )
    n = len(X)
    y = file.array("y", (n, *(() if scales is None else scales.shape)))
    gradients = checks.check_gradients(gradients, n, X.shape[1], None)
    values = checks.check_outputs(y, n)
    noise = check_noise(file.array("noise", (n,)), n)
    if file.has("has_value"):
        is_missing = ~file.array("has_value", (n,), "b1")
        file.require(gradients is not None and values.ndim == 1, "it lacks values")
        values[is_missing] = np.nan
    correlations = None
    if file.has("noise_correlations"):
        correlations = file.array("noise_correlations", (n, n))
        check_noise_matrix(correlations + np.eye(n), n)
    rows = replace(Sites.of(X, values, noise, gradients), noise_correlations=correlations)
    if file.has("groups"):
        rows = replace(rows, groups=file.array("groups", (n,), "i8"))
    if file.has("share"):
        rows = replace(rows, share=check_noise(file.array("share", (n,)), n))
    if scales is not None and file.header.get("output_names") is not None:
        names = file.texts("output_names")
        file.require(len(set(names)) == len(names) == len(scales), "its outputs' names are wrong")
        rows = replace(rows, output_names=names)
    return rows, scales
