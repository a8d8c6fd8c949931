"""Polynomial trends of degree two at most, in centred and scaled inputs."""

from typing import NamedTuple

from fastkrig.core.compiler.jit import Array, Indices, inner, jit


class Polynomial(NamedTuple):
    """Each term is the product of two inputs, where the input -1 stands for the number one."""

    terms: Indices
    frame: Array  # the inputs' centres, and below them their inverse scales


@inner
def fill_terms(polynomial: Polynomial, x: Array, out: Array) -> None:
    for term in range(len(polynomial.terms)):
        value = 1.0
        for side in range(2):
            column = polynomial.terms[term, side]
            if column >= 0:
                value *= (x[column] - polynomial.frame[0, column]) * polynomial.frame[1, column]
        out[term] = value


@jit
def fill_basis(polynomial: Polynomial, X: Array, out: Array) -> None:
    """Write every term at every row of X."""
    for i in range(len(X)):
        fill_terms(polynomial, X[i], out[i])


@inner
def add_trend_gradient(polynomial: Polynomial, x: Array, coefficients: Array, out: Array) -> None:
    """Add the gradient of a combination of the first terms, as many as there are coefficients."""
    centres = polynomial.frame[0]
    scales = polynomial.frame[1]
    for term in range(len(coefficients)):
        for side in range(2):
            column = polynomial.terms[term, side]
            other = polynomial.terms[term, 1 - side]
            if column >= 0:
                factor = (x[other] - centres[other]) * scales[other] if other >= 0 else 1.0
                out[column] += coefficients[term] * scales[column] * factor


@jit
def add_gradients(polynomial: Polynomial, X: Array, coefficients: Array, out: Array) -> None:
    """Add the gradients of a combination, given one row of coefficients or one a point."""
    for i in range(len(X)):
        add_trend_gradient(polynomial, X[i], coefficients[min(i, len(coefficients) - 1)], out[i])
