"""What the models share that condition one process on runs."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.inputs.checks import Array, Names, check_noise, check_outputs
from fastkrig.kernels.base import Kernel
from fastkrig.models.estimator import Estimator, read_only
from fastkrig.models.fitted import Fitted
from fastkrig.validation.scores import Validation

State = TypeVar("State", bound=Fitted)


class Model(Estimator[State]):
    def validate(self, X: ArrayLike, y: ArrayLike, noise: ArrayLike | None = None) -> Validation:
        """Judge the predictions and their deviations on a test set.

        Parameters
        ----------
        X : array of shape (q, d)
        y : array of shape (q,) or (q, m)
        noise : float or array of shape (q,), optional
            The known noise variances of y, which add to the nugget. The default is the runs' mean.

        Returns
        -------
        Validation
        """
        state, Z = self._fitted, self._queries(X).whole()
        values = check_outputs(y, len(Z), state.runs.rows.n_outputs)
        known = state.runs.rows.noise.mean() if noise is None else noise
        noises = check_noise(known, len(Z)) + state.prior.nugget
        mean, std = self.predict(Z, return_std=True)
        return Validation(
            values, mean, std, state.prior.by_output(noises), self._joint_errors(Z, noises)
        )

    def _section_data(self) -> tuple[Array, Array, Array, Names]:
        """Return what a plot needs: the runs, their box and the inputs' names."""
        X = self.X_
        return X, self.y_, np.column_stack([X.min(axis=0), X.max(axis=0)]), self._fitted.names

    def _joint_errors(self, Z: Array, noises: Array) -> Callable[[], Array] | None:
        """Return a function that gives the covariance of test errors, if the model has one."""
        return None

    @property
    def n_features_in_(self) -> int:
        """The number of inputs."""
        return self._fitted.runs.rows.X.shape[1]

    @property
    def X_(self) -> Array:
        """The points of all runs, in the order given. Read-only."""
        return read_only(self._fitted.runs.rows.X)

    @property
    def y_(self) -> Array:
        """The values of all runs. Read-only."""
        return read_only(self._fitted.runs.rows.y)

    @property
    def kernel_(self) -> Kernel:
        """The kernel with every parameter fixed at its fitted value."""
        return self._fitted.kernel

    @property
    def variance_(self) -> Any:
        """The kernel's variance, or with several outputs an array, whose mean `kernel_` has."""
        return self._fitted.prior.by_output(self.kernel_.variance)

    @property
    def nugget_(self) -> Any:
        """The noise variance that all runs share, in the units of y squared, for each output."""
        return self._fitted.prior.by_output(self._fitted.prior.nugget)

    @property
    def theta_(self) -> Array:
        """The logarithms of the estimated parameters, scaled by the data. See `theta_names_`."""
        return self._fitted.theta.copy()

    @property
    def theta_names_(self) -> tuple[str, ...]:
        """What each entry of `theta_` stands for."""
        return tuple(free.name for free in self._fitted.space.free)
