"""Polynomial trends of degree two at most, in centred and scaled inputs."""

from typing import NamedTuple

from fastkrig.core.compiler.jit import Array, Indices, inner, jit


class Polynomial(NamedTuple):
    """Each term is the product of two inputs, where the input -1 stands for the number one."""

    terms: Indices
    frame: Array  # the inputs' centres, and below them their inverse scales


@inner
def monomial(polynomial: Polynomial, term: int, x: Array) -> float:
    value = 1.0
    for side in range(2):
        column = polynomial.terms[term, side]
        if column >= 0:
            value *= (x[column] - polynomial.frame[0, column]) * polynomial.frame[1, column]
    return value


@jit
def fill_basis(polynomial: Polynomial, X: Array, out: Array) -> None:
    """Write every term at every row of X."""
    for i in range(len(X)):
        for term in range(len(polynomial.terms)):
            out[i, term] = monomial(polynomial, term, X[i])


@inner
def add_monomial_gradient(
    polynomial: Polynomial, term: int, x: Array, factor: float, out: Array
) -> None:
    centres, scales = polynomial.frame[0], polynomial.frame[1]
    for side in range(2):
        own = polynomial.terms[term, side]
        other = polynomial.terms[term, 1 - side]
        if own >= 0:
            out[own] += (
                factor
                * scales[own]
                * ((x[other] - centres[other]) * scales[other] if other >= 0 else 1.0)
            )


@jit
def add_gradients(polynomial: Polynomial, X: Array, coefficients: Array, out: Array) -> None:
    """Add the gradients of a combination, given one row of coefficients or one a point."""
    for i in range(len(X)):
        for term in range(len(polynomial.terms)):
            add_monomial_gradient(
                polynomial, term, X[i], coefficients[min(i, len(coefficients) - 1), term], out[i]
            )
