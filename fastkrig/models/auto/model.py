"""The model that chooses its own kernels and transforms."""

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError, UnsupportedError
from fastkrig.gp.reading import as_arguments, read_more_runs, read_runs
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed
from fastkrig.kernels.fourier_features import N_FEATURES
from fastkrig.models.auto.description import describe
from fastkrig.models.auto.grid import grid_mixture
from fastkrig.models.auto.mixture import MixedPaths, Mixture
from fastkrig.models.auto.search import best_mixture
from fastkrig.models.base import model_class
from fastkrig.models.members import CombinedModel, members_to_plain, read_members
from fastkrig.models.multi_output.fitting import fit_outputs, read_state, state_to_plain
from fastkrig.models.multi_output.members import Members, check_output
from fastkrig.models.multi_output.reading import has_several_outputs
from fastkrig.models.summary import Summary, counted, describe_scores, describe_warnings
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.mpi import together
from fastkrig.solvers.kronecker import SMALL_GRID
from fastkrig.storage import archive


class AutoKriging(CombinedModel[Mixture | Members]):
    """The most accurate surrogate that fastkrig can make, with nothing to tune.

    It fits some twenty kriging models, with different kernels, output transforms, input warps and
    rotations, and mixes the few that predict left-out runs best together. It screens many inputs
    first, and it looks for jumps, steep fronts and ridges. Each of several outputs gets a mixture
    of its own, which `output` returns.

    Parameters
    ----------
    learn_features : bool
        Whether to model jumps, fronts and ridges by learned features, where that clearly pays. Such
        a model is embedded through `tabulate`, as a state or an export leaves the features out.
    comm : mpi4py communicator, optional
        Share the candidates, or several outputs, among its ranks. All must call `fit` with the same
        data, and each then has the whole model. It is not saved.
    progress : bool, optional
        Whether to draw progress bars. By default long work draws them on a terminal only.

    Attributes
    ----------
    members_, weights_, X_, y_
        The models in the mixture, their weights, and the data.

    References
    ----------
    Breiman (1996). Stacked regressions. Machine Learning 24, 49-64.

    Examples
    --------
    >>> x = np.linspace(0, 6, 12)
    >>> model = fk.AutoKriging().fit(x, np.exp(2 * np.sin(x)))
    >>> model.predict([1.0]).round(2)
    array([5.38])
    """

    _saved_name = "AutoKriging"
    _most_in_table = SMALL_GRID
    _limitation = "It is a mixture of models, each with parameters of its own. Use one of members_."

    def __init__(
        self, *, learn_features: bool = True, comm: Any = None, progress: bool | None = None
    ) -> None:
        self.learn_features = learn_features
        self.comm = comm
        self.progress = progress

    @serial_blas
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        gradients: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
        categorical: Any = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the candidates in parallel, and weigh them. The result is deterministic.

        Parameters
        ----------
        X, y, noise, gradients, names, categorical, groups
            As for `Kriging.fit`. Several outputs are taken as by `MultiOutputKriging.fit`.

        Returns
        -------
        self

        Warns
        -----
        KrigingWarning
            If the result is not to be trusted. The message says why.

        Examples
        --------
        >>> X = fk.design.lhs(20, 2, rng=0)
        >>> float(fk.AutoKriging().fit(X, X[:, 0] / (1 + X[:, 1])).weights_.sum().round(6))
        1.0
        """
        learns_features = checks.check_flag("learn_features", self.learn_features)
        with together(self.comm) as team, self._progress("Comparing"):
            if has_several_outputs(y):
                self._refuse(gradients=gradients, groups=groups)
                options = {"names": names, "categorical": categorical}
                outputs = fit_outputs(
                    AutoKriging(learn_features=learns_features), None, X, y, noise, options, team
                )
                return self._commit_assessed(outputs)
            rows, names = read_runs(
                X, y, noise, gradients, names, is_exact=True, categorical=categorical, refusal=None
            )
            rows = rows.in_groups(groups)
            if mixture := grid_mixture(rows, names):
                return self._commit_assessed(Mixture(*mixture))
            rows = rows[:]  # the candidates need a table of the points
            team.require_same("fit", *vars(rows).values(), learns_features)
            return self._commit_assessed(best_mixture(rows, names, learns_features, team))

    def _mixture(self, what: str) -> Mixture:
        if not isinstance(state := self._fitted, Mixture):
            raise UnsupportedError(
                f"{what} needs a single output, as each has a mixture of its own. "
                "Choose one with model.output(j)."
            )
        return state

    def _fit_arguments(self) -> dict[str, Any]:
        state = self._fitted
        return super()._fit_arguments() if isinstance(state, Mixture) else state.fit_arguments()

    def output(self, j: int | str) -> "AutoKriging":
        """Return the mixture of one output.

        Parameters
        ----------
        j : int or str
            A column of y, or its name.

        Returns
        -------
        AutoKriging

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.AutoKriging().fit(x, np.column_stack([np.sin(x), np.cos(x)]))
        >>> model.output(1).predict([1.0]).round(2)
        array([0.54])
        """
        state = self._fitted
        j = check_output(j, state.rows)
        return self._with_state(state if isinstance(state, Mixture) else state.models[j]._fitted)

    @property
    def members_(self) -> list[Any]:
        """The fitted models, the heaviest first. They are copies: changing one changes nothing."""
        return [copy.copy(member) for member in self._mixture("members_").members]

    @property
    def weights_(self) -> Array:
        """The members' weights, which are positive and sum to one."""
        return self._mixture("weights_").weights.copy()

    def update(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        gradients: ArrayLike | None = None,
    ) -> Self:
        """Add runs to every member. The kernels, transforms and weights stay until `refit`.

        Runs that a member cannot take, such as a negative value for a logarithm, bring a refit.

        Parameters
        ----------
        X, y, noise, gradients
            As for `Kriging.update`.

        Returns
        -------
        self

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> len(fk.AutoKriging().fit(x, np.sin(x)).update([6.5], np.sin(6.5)).X_)
        13
        """
        with self._changing():
            state = self._fitted
            if isinstance(state, Members):
                self._refuse(gradients=gradients)
                return self._commit(*state.with_runs(X, y, noise, {}))
            added = read_more_runs(state.rows, state.names, X, y, noise, gradients, is_exact=True)
            rows = state.rows.followed_by(added)
            if state.gradients is not None:  # they are kept for the next refit
                state = replace(state, gradients=rows.gradients)
                gradients = None
            if np.ptp(self._fitted.rows.y) > 0:
                with contextlib.suppress(InputError):
                    return self._commit(
                        *state.changed(lambda member: member.update(X, y, noise, gradients))
                    )
            # The copy has no communicator, as other ranks may not be making this call.
            arguments = as_arguments(rows, state.names)
            return self._commit(copy.copy(self).fit(**arguments)._fitted, [])

    def sample_paths(self, n_samples: int = 1, *, inputs: Any = None, rng: Seed = None) -> Any:
        """Draw such paths as functions, to evaluate at any number of points.

        Parameters
        ----------
        n_samples, inputs, rng
            As for `Kriging.sample_paths`.

        Returns
        -------
        An object with the methods of `Paths`.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> fk.AutoKriging().fit(x, np.sin(x)).sample_paths(3, rng=0)([1.0, 2.0]).shape
        (3, 2)
        """
        mixture = self._mixture("sample_paths")
        mixture.require_exact("sample_paths")
        generator = checks.check_rng(rng)
        count = checks.check_size("n_samples", n_samples, N_FEATURES)
        drawn = mixture.draw_members(count, generator)
        parts = (m.sample_paths(len(rows), inputs=inputs, rng=generator) for m, rows in drawn)
        return MixedPaths(tuple(parts), tuple(rows for _, rows in drawn))

    def summary(self) -> Summary:
        """Say what the model found, with its members, scores and warnings.

        Returns
        -------
        str

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> "logarithm" in fk.AutoKriging().fit(x, np.exp(3 * np.sin(x))).summary()
        True
        """
        mixture = self._fitted
        if isinstance(mixture, Members):
            return mixture.summary(self, self._evidence(mixture))
        d = self.n_features_in_
        loo = self._evidence(mixture)
        title = f"AutoKriging on {len(mixture.rows):,} runs of {counted(d, 'input')}"
        scores = f"  {'leave-one-out':<16}{describe_scores(loo and self._calibrated(loo))}"
        sections = f"{title}\n{scores}", *describe(mixture), *describe_warnings(self.warnings_)
        return Summary("\n\n".join(sections))

    @classmethod
    def _around_vecchia_state(cls, state: Any) -> Self:
        member = model_class("VecchiaKriging").from_state(state)
        return cls()._commit(Mixture((member,), np.ones(1)), [])

    def _assess(self, state: Mixture | Members) -> list[str]:
        if isinstance(state, Members):
            return state.assess(None)
        # On a grid, only a member knows which slices are ends, and so extrapolated.
        is_grid = getattr(state.members[0], "solver_", None) == "kronecker"
        warnings = super()._assess(state) if len(state.members) > 1 and not is_grid else []
        return warnings or list(state.members[0].warnings_)

    def _write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        state = self._fitted
        if isinstance(state, Members):
            return state_to_plain(state)
        header, arrays = members_to_plain(state.members)
        if state.gradients is not None:
            arrays["gradients"] = np.nan_to_num(state.gradients)
            arrays["is_known"] = ~np.isnan(state.gradients)
        return header, arrays | {"weights": state.weights}

    def _read(self, file: archive.Contents) -> Mixture | Members:
        if "output_names" in file.header:
            return read_state(file, [self._saved_name])
        members = read_members(file, ["Kriging", "VecchiaKriging", "FrontKriging", "JumpKriging"])
        weights = file.array("weights", (len(members),))
        first = members[0]
        file.require(
            weights.min() > 0 and abs(weights.sum() - 1) < 1e-9,
            "its weights are not positive with a sum of one",
        )
        is_same = all(
            np.array_equal(m.X_, first.X_) and np.array_equal(m.y_, first.y_, equal_nan=True)
            for m in members
        )
        file.require(is_same and first.y_.ndim == 1, "its members are not of the same runs")
        gradients = None
        if file.has("gradients"):
            is_known = file.array("is_known", first.X_.shape, "b1")
            gradients = np.where(is_known, file.array("gradients", first.X_.shape), np.nan)
        return Mixture(tuple(members), weights, gradients=gradients)
