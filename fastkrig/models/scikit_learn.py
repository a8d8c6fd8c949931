"""What scikit-learn asks of an estimator, given without depending on it."""

import inspect
from typing import Any, Self

from fastkrig.errors import InputError

Request = bool | str | None
# As in sklearn.utils.metadata_routing, this leaves a request as it was.
UNCHANGED = "$UNCHANGED$"


class ScikitLearnHooks:
    """Tags, cloning and metadata routing, for a class with `get_params` and a fitted `_state`."""

    _takes_outputs = True
    _state: Any
    _requests: tuple[tuple[str, str, Request], ...] = ()
    get_params: Any

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import RegressorTags, Tags, TargetTags

        return Tags(
            "regressor",
            TargetTags(required=True, multi_output=self._takes_outputs),
            regressor_tags=RegressorTags(),
        )

    def __sklearn_clone__(self) -> Self:
        from sklearn.base import clone

        # A communicator is a handle, which cannot be copied.
        options = self.get_params(deep=False).items()
        twin = type(self)(**{k: v if k == "comm" else clone(v, safe=False) for k, v in options})
        if self._requests:
            twin._requests = self._requests
        return twin

    def _metadata(self, method: str) -> list[str]:
        """Return the arguments of a method besides its data."""
        arguments = inspect.signature(getattr(self, method)).parameters.values()
        return [argument.name for argument in arguments if argument.default is not argument.empty]

    def get_metadata_routing(self) -> Any:
        """Return the arguments that scikit-learn's searches and pipelines may pass on.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest

        Examples
        --------
        >>> "noise" in fk.Kriging().get_metadata_routing().fit.requests
        True
        """
        from sklearn.utils.metadata_routing import MetadataRequest

        routing = MetadataRequest(owner=type(self).__name__)
        unset = [(m, name, None) for m in ("fit", "predict", "score") for name in self._metadata(m)]
        for method, name, request in *unset, *self._requests:
            getattr(routing, method).add_request(param=name, alias=request)
        return routing

    def _request(self, method: str, requests: dict[str, Request]) -> Self:
        known = self._metadata(method)
        for name, request in requests.items():
            if name not in known or not isinstance(request, bool | str | None):
                raise InputError(
                    f"{name}={request!r} is no request of {method}. "
                    f"Give one of {known} the value True, False, None or another name."
                )
        changed = [(name, request) for name, request in requests.items() if request != UNCHANGED]
        self._requests += tuple((method, name, request) for name, request in changed)
        return self

    def set_fit_request(self, **requests: Request) -> Self:
        """Ask scikit-learn to pass arguments such as `noise` to `fit`, if it routes metadata.

        Parameters
        ----------
        **requests : bool, str or None
            True passes the argument, False withholds it, and a string is its name for the caller.

        Examples
        --------
        >>> fk.Kriging().set_fit_request(noise=True).get_metadata_routing().fit.requests["noise"]
        True
        """
        return self._request("fit", requests)

    def set_predict_request(self, **requests: Request) -> Self:
        """Like `set_fit_request`, for `predict`.

        Examples
        --------
        >>> fk.Kriging().set_predict_request(return_std=True)
        Kriging()
        """
        return self._request("predict", requests)

    def set_score_request(self, **requests: Request) -> Self:
        """Like `set_fit_request`, for `score`.

        Examples
        --------
        >>> fk.Kriging().set_score_request(sample_weight=True)
        Kriging()
        """
        return self._request("score", requests)
