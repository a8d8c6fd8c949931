"""Turning a model into a state for jitted callers, and back."""

import copy
import io
from typing import Any, Self

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.exact.state import NEW_NOISE, STAMP, State
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.core.simd.buffers import aligned, roomy
from fastkrig.errors import InputError
from fastkrig.gp.factor import usual_capacity
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.transform import Transform
from fastkrig.gp.trend import PolynomialBasis
from fastkrig.inputs import checks
from fastkrig.models.exact.state import Exact, ExactModel, require_room
from fastkrig.storage import archive

# A model starts again with more jitter when new runs need it. A state cannot, and would lose its
# variances to rounding, so it gets enough for its whole capacity at once.
JITTER_MARGIN = 4.0


def require_embeddable(state: Exact, job: str) -> PolynomialBasis:
    """Refuse a model that needs Python to predict, and else return its basis."""
    basis, correlation = state.prior.basis, state.prior.correlation
    obstacles = {
        "a Warped kernel": bool(correlation.warps),
        "a CustomKernel": not correlation.is_compiled,
        "a function as its trend": not isinstance(basis, PolynomialBasis),
        "observed gradients": state.posterior.sites.has_derivatives,
        'regularization="pinv"': state.prior.is_pseudo_inverse,
    }
    if found := [name for name, is_present in obstacles.items() if is_present]:
        raise InputError(
            f"{job} cannot take a model with {found[0]}. Fit one without it, if need be on this "
            "model's predictions at many points."
        )
    assert isinstance(basis, PolynomialBasis)
    return basis


def _with_room(rows: Array, height: int, width: int) -> Array:
    out = aligned(height, width)
    out[:] = 0.0
    out[: len(rows), : rows.shape[1]] = rows
    return out


def state_of(
    posterior: Posterior,
    size: int,
    transform: Transform | None = None,
    new_noise: float = 0.0,
    file: bytes = b"",
) -> State:
    prior, sites, (n, d) = posterior.prior, posterior.sites, posterior.sites.X.shape
    basis = prior.basis
    width = roomy(size)
    count = basis.n_free + 1
    assert isinstance(basis, PolynomialBasis)
    knots = transform._knots if transform else []
    runs = np.zeros((size, d + 2))
    runs[:n, -2] = sites.y
    runs[:n, -1] = sites.noise + sites.share * prior.nugget
    return State(
        sizes=np.array([n, n]),
        scalars=np.array([prior.variance, prior.nugget, posterior.factor.jitter, new_noise]),
        code=prior.correlation.program.code.copy(),
        values=prior.correlation.program.values.copy(),
        points=_with_room(sites.X.T, d, width),
        weights=_with_room(posterior.weights[None], 1, width)[0],
        upper=_with_room(np.triu(posterior.factor.upper[:n, :n]), size, width),
        whitened=_with_room(posterior.whitened, count, width),
        fit=_with_room(posterior.fit.rows, count, width),
        triangle=_with_room(posterior.fit.triangle.T, count, count),
        terms=basis.polynomial.terms.copy(),
        frame=basis.polynomial.frame.copy(),
        coefficients=np.array([posterior.coefficients, basis.prior]),
        knots=np.ascontiguousarray(np.hstack([np.empty((2, 0)), *knots])),
        knot_edges=np.cumsum([0, *(table.shape[1] for table in knots)])[: None if knots else 0],
        runs=runs,
        model_file=np.frombuffer(file, np.uint8).copy(),
        stamp=np.zeros(1, STAMP),
    )


class Embedding(ExactModel):
    def to_state(self, capacity: int | None = None) -> State:
        """Return an independent copy of the model for the functions of `fastkrig.core`.

        Parameters
        ----------
        capacity : int, optional
            How many distinct points it has room for, the present ones included, at 8·capacity²
            bytes. The default leaves room for a sixteenth more, and at least 32.

        Returns
        -------
        State
        """
        fitted = self._single_output("to_state")
        require_embeddable(fitted, "to_state")
        n = len(fitted.posterior.sites)
        if capacity is None:
            size = usual_capacity(n)
        else:
            size = checks.check_count("capacity", capacity, n)
        require_room(size)
        file = io.BytesIO()
        plain: Any = copy.copy(self)
        # A prior's function bears on later fits alone, and no file can hold it.
        if not isinstance(plain.prior, str):
            plain.prior = self._defaults()["prior"]
        archive.write_to(file, *plain._to_plain())
        own = posterior = fitted.posterior
        jitter = JITTER_MARGIN * least_jitter(size)
        if size > n and own.factor.jitter + own.prior.noise_ratios(own.sites).min() < jitter:
            posterior = Posterior.of(own.prior, own.sites, jitter)
        noise = fitted.runs.rows.noise.mean()
        state = state_of(posterior, size, fitted.runs.transform, noise, file.getvalue())
        state.weights[:n], state.coefficients[0] = own.weights, own.coefficients
        return state

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Return the model that a state stands for, with the runs that were appended to it.

        Parameters
        ----------
        state : State

        Returns
        -------
        Kriging
        """
        if not isinstance(state, State):
            raise InputError(
                f"state is of type {type(state).__name__}. Pass the result of to_state."
            )
        with archive.opened(io.BytesIO(state.model_file.tobytes())) as file:
            model: Any = cls._from_file(file)
        added = state.runs[state.sizes[1] : state.sizes[0]]
        if not len(added):
            return model
        return model.update(added[:, :-2], added[:, -2], state.scalars[NEW_NOISE])
