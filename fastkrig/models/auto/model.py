"""The model that chooses its own kernels and transforms."""

import contextlib
import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.embedding.interface import VERSION
from fastkrig.core.embedding.mixture import MixtureState
from fastkrig.core.vecchia.state import VecchiaState
from fastkrig.embed.exact import require_settled
from fastkrig.embed.mixture import pack, unpack
from fastkrig.errors import InputError, UnsupportedError, silenced
from fastkrig.gp.reading import as_arguments, read_more_runs, read_runs
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed
from fastkrig.models.auto.candidates import best_mixture, sample_left_out
from fastkrig.models.auto.description import describe
from fastkrig.models.auto.mixture import MixedPaths, Mixture, interleaved
from fastkrig.models.base import Model
from fastkrig.models.kriging import Kriging
from fastkrig.models.members import members_to_plain, read_members
from fastkrig.models.reliability import remembered
from fastkrig.models.summary import Summary, describe_scores, describe_warnings
from fastkrig.models.vecchia.model import VecchiaKriging
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.storage import archive
from fastkrig.validation.calibration import StudentT
from fastkrig.validation.scores import Validation

QUERIES_A_BLOCK = 2**16


class AutoKriging(Model[Mixture]):
    """The most accurate surrogate that fastkrig can make, with no options to choose.

    It fits some thirty kriging models, with different kernels, output transforms, input warps and
    rotations, and mixes the few that predict left-out runs best together.

    Parameters
    ----------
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
    _takes_outputs = False
    _limitation = "It is a mixture of models, each with parameters of its own. Use one of members_."

    def __init__(self, *, progress: bool | None = None) -> None:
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
    ) -> Self:
        """Fit the candidates in parallel, and weigh them. The result is deterministic.

        Parameters
        ----------
        X, y, noise, gradients, names, categorical
            As for `Kriging.fit`, with one output.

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
        rows, names = read_runs(
            X, y, noise, gradients, names, is_exact=True, categorical=categorical, refusal=None
        )
        if rows.n_outputs > 1:
            raise InputError(
                f"y has {rows.n_outputs} columns, and each needs a mixture of its own. "
                "Use fk.MultiOutputKriging(fk.AutoKriging())."
            )
        with self._progress("Comparing"):
            return self._commit_assessed(Mixture(*best_mixture(rows, names)))

    @property
    def members_(self) -> list[Any]:
        """The fitted models, the heaviest first. They are copies: changing one changes nothing."""
        return [copy.copy(member) for member in self._fitted.members]

    @property
    def weights_(self) -> Array:
        """The members' weights, which are positive and sum to one."""
        return self._fitted.weights.copy()

    def _require_exact(self, what: str, remedy: str = "") -> None:
        if not isinstance(self._fitted.members[0], Kriging):
            raise UnsupportedError(
                f"With so many runs, AutoKriging mixes Vecchia models, which lack {what}. "
                f"Use {remedy or 'model.compress(), which is exact kriging on a few points'}."
            )

    def _changed(self, change: Callable[[Any], Any]) -> Self:
        """Change a copy of each member, and repeat what the heaviest then warns of."""
        members = self.members_
        with silenced():
            for member in members[1:]:
                change(member)
        change(members[0])
        return self._commit(Mixture(tuple(members), self._fitted.weights), [])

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
        rows = self._fitted.rows
        names = self._fitted.names
        added = read_more_runs(rows, names, X, y, noise, gradients, is_exact=True)
        more = {} if gradients is None else {"gradients": gradients}
        is_exact = isinstance(self._fitted.members[0], Kriging)
        if np.ptp(rows.y) > 0 and (is_exact or not more):
            with contextlib.suppress(InputError):
                return self._changed(lambda member: member.update(X, y, noise, **more))
        return self.fit(**as_arguments(rows.followed_by(added), names))

    def remove(self, rows: ArrayLike) -> Self:
        """Drop runs from every member. The kernels, transforms and weights stay until `refit`.

        Parameters
        ----------
        rows : int, array of int, or boolean mask
            Positions in `X_`. The later runs move up.

        Returns
        -------
        self

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> len(fk.AutoKriging().fit(x, np.sin(x)).remove(5).X_)
        11
        """
        chosen = self._fitted.rows.rows_at(rows)
        return self._changed(lambda member: member.remove(chosen))

    def predict(
        self,
        X: ArrayLike,
        *,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = False,
    ) -> Any:
        """Return the weighted mean of the members' predictions.

        A member with an output transform predicts its median. Deviations and covariances include
        the members' disagreement.

        Parameters
        ----------
        X, return_std, return_cov, include_noise
            As for `Kriging.predict`.

        Returns
        -------
        mean : array of shape (q,)
        std : array of shape (q,), if `return_std`
        cov : array of shape (q, q), if `return_cov`

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> mean, std = fk.AutoKriging().fit(x, np.sin(x)).predict([1.0], return_std=True)
        >>> mean.round(3), std.round(3)
        (array([0.841]), array([0.]))
        """
        mixture = self._fitted
        queries = self._queries(X)
        flags = {"return_std": return_std, "return_cov": return_cov, "include_noise": include_noise}
        flags = {name: checks.check_flag(name, flag) for name, flag in flags.items()}

        def each(Z: Array) -> list[Any]:
            given = mixture.rows.decoded(Z)
            return [member.predict(given, **flags) for member in mixture.members]

        if return_cov:
            means, covariances = zip(*each(queries.whole()), strict=True)
            mean = mixture.average(means)
            spreads = [
                c + np.outer(m - mean, m - mean) for m, c in zip(means, covariances, strict=True)
            ]
            return mean, mixture.average(spreads)
        with self._progress("Predicting", "points", len(queries)):
            if return_std:
                return queries.map(
                    lambda Z: mixture.moments(*zip(*each(Z), strict=True)), QUERIES_A_BLOCK
                )
            return queries.map(lambda Z: (mixture.average(each(Z)),), QUERIES_A_BLOCK)[0]

    def predict_gradient(
        self, X: ArrayLike, *, return_std: bool = False, return_cov: bool = False
    ) -> Any:
        """Return the gradient of the prediction by the inputs.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point
        return_std : bool
            Also return the gradient of the standard deviation.
        return_cov : bool
            Refused.

        Returns
        -------
        mean_gradient : array of shape (q, d)
        std_gradient : array of shape (q, d), if `return_std`

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> fk.AutoKriging().fit(x, np.sin(x)).predict_gradient([np.pi]).round(2)
        array([[-1.]])
        """
        self._refuse(return_cov=return_cov)
        if checks.check_flag("return_std", return_std):
            self._require_exact("the gradient of the deviation")
        mixture = self._fitted
        members = self._fitted.members

        def at(points: Array) -> tuple[Array, ...]:
            Z = mixture.rows.decoded(points)
            slopes = [member.predict_gradient(Z, return_std=return_std) for member in members]
            if not return_std:
                return (mixture.average(slopes),)
            of_means, of_stds = np.swapaxes(slopes, 0, 1)
            means, stds = np.swapaxes([m.predict(Z, return_std=True) for m in members], 0, 1)
            mean, std = mixture.moments(means, stds)
            halves = stds[..., None] * of_stds + (means - mean)[..., None] * of_means
            return mixture.average(of_means), mixture.average(halves) / np.where(
                std > 0, std, np.inf
            )[:, None]

        results = self._queries(X).map(at, QUERIES_A_BLOCK // self.n_features_in_)
        return results if return_std else results[0]

    def sample(self, X: ArrayLike, n_samples: int = 1, *, rng: Seed = None) -> Array:
        """Draw paths of the noise-free response, each from a member that is drawn by its weight.

        Parameters
        ----------
        X, n_samples, rng
            As for `Kriging.sample`.

        Returns
        -------
        array of shape (n_samples, q)

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> fk.AutoKriging().fit(x, np.sin(x)).sample([1.0, 2.0], 5, rng=0).shape
        (5, 2)
        """
        Z = self._fitted.rows.decoded(self._queries(X).whole())
        generator = checks.check_rng(rng)
        drawn = self._fitted.draw_members(checks.check_count("n_samples", n_samples), generator)
        parts = [member.sample(Z, len(rows), rng=generator) for member, rows in drawn]
        return interleaved(parts, [rows for _, rows in drawn])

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
        self._require_exact("sample_paths")
        generator = checks.check_rng(rng)
        drawn = self._fitted.draw_members(checks.check_count("n_samples", n_samples), generator)
        parts = (m.sample_paths(len(rows), inputs=inputs, rng=generator) for m, rows in drawn)
        return MixedPaths(tuple(parts), tuple(rows for _, rows in drawn))

    def loo(self) -> Validation:
        """Predict each run from all the others, by every member.

        The same errors chose the members and their weights, so the scores flatter the model.

        Returns
        -------
        Validation

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> round(fk.AutoKriging().fit(x, np.sin(x)).loo().q2, 3)
        1.0
        """
        return self._calibrated(self._fitted.validation([m.loo() for m in self._fitted.members]))

    def cross_validate(self, folds: int | ArrayLike = 10) -> Validation:
        """Predict each fold from the others, by every member. The kernels and weights stay.

        Parameters
        ----------
        folds : int or array of shape (n,)
            As for `Kriging.cross_validate`.

        Returns
        -------
        Validation

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> round(fk.AutoKriging().fit(x, np.sin(x)).cross_validate(4).q2, 3)
        1.0
        """
        self._require_exact("cross_validate", "loo, or validate on test runs")
        mixture = self._fitted
        folds = checks.match_rows(folds, mixture.rows.row_labels, "folds")
        return self._calibrated(
            mixture.validation([m.cross_validate(folds) for m in mixture.members])
        )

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
        d = self.n_features_in_
        loo = self._evidence(mixture)
        title = f"AutoKriging on {len(mixture.rows):,} runs of {d} input{'s' * (d > 1)}"
        scores = f"  {'leave-one-out':<16}{describe_scores(loo and self._calibrated(loo))}"
        sections = f"{title}\n{scores}", *describe(mixture), *describe_warnings(self.warnings_)
        return Summary("\n\n".join(sections))

    def to_state(self, capacity: int | None = None) -> MixtureState | VecchiaState:
        """Return an independent copy of the model for the functions of `fastkrig.core`.

        It predicts, takes more runs and can be refitted, with the weights fixed. With
        thousands of runs and a single member, it is that `VecchiaKriging`'s state.

        Parameters
        ----------
        capacity : int, optional
            As for `Kriging.to_state`. Each member has a factor of that size.

        Returns
        -------
        A state.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> state = fk.AutoKriging().fit(x, np.sin(x)).to_state()
        >>> round(fk.core.predict_mean(state, np.array([1.0]), fk.core.workspace(state)), 2)
        0.84
        """
        members = self._fitted.members
        if len(members) == 1 and isinstance(members[0], VecchiaKriging):
            return members[0].to_state(capacity)
        self._require_exact(
            "one state for them all",
            "the state of model.compress(), or one for each of members_, averaged by weights_",
        )
        return pack([member.to_state(capacity) for member in members], self._fitted.weights)

    @classmethod
    def from_state(cls, state: MixtureState | VecchiaState) -> Self:
        """Return the model that a state stands for, after its appends and refits.

        Parameters
        ----------
        state
            From `to_state`.

        Returns
        -------
        AutoKriging

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> len(fk.AutoKriging.from_state(fk.AutoKriging().fit(x, np.sin(x)).to_state()).X_)
        12
        """
        if isinstance(state, VecchiaState):
            return cls()._commit(Mixture((VecchiaKriging.from_state(state),), np.ones(1)), [])
        if not isinstance(state, MixtureState):
            raise InputError(
                f"state is of type {type(state).__name__}. Pass the result of AutoKriging.to_state."
            )
        version = state.sizes[VERSION]
        with silenced():
            members = tuple(Kriging.from_state(member) for member in unpack(state))
        require_settled(state, version)
        with serial_blas:
            return cls()._commit_assessed(Mixture(members, state.weights.copy()))

    def _cross_validation(self, state: Mixture) -> tuple[Validation | None, float]:
        """Return the mixture's leave-one-out, and its `share_of_errors` there."""

        def compute() -> tuple[Validation | None, float]:
            try:
                parts = [*map(sample_left_out, state.members)]
            except InputError:  # too few runs to leave one out
                return None, 1.0
            return state.validation(parts), state.share_of_errors(parts)

        return remembered(state, "_cross_validation", compute)

    def _left_out(self, state: Mixture) -> Validation | None:
        return self._cross_validation(state)[0]

    def _assess(self, state: Mixture) -> list[str]:
        own = super()._assess(state) if len(state.members) > 1 else []
        return own or list(state.members[0].warnings_)

    def _predictive(self, state: Mixture, Z: Array, include_noise: bool) -> StudentT:
        laws = [member._predictive(member._fitted, Z, include_noise) for member in state.members]
        return state.distribution(laws, self._cross_validation(state)[1])

    def _noise_scale(self, state: Mixture) -> Any:
        scales = [member._noise_scale(member._fitted) for member in state.members]
        return state.weights @ scales * self._cross_validation(state)[1] ** 0.5

    def _validate(self, Z: Array, y: Array, noise: Array) -> Validation:
        return self._fitted.validation([m._validate(Z, y, noise) for m in self._fitted.members])

    def _write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = members_to_plain(self._fitted.members)
        return header, arrays | {"weights": self._fitted.weights}

    def _read(self, file: archive.Contents) -> Mixture:
        members = read_members(file, ["Kriging", "VecchiaKriging"])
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
        return Mixture(tuple(members), weights)
