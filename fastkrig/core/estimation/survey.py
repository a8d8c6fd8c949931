"""A first look at a few runs, to tell whether they can do without the checks in Python."""

from fastkrig.core.compiler.jit import Array, inner, jit

# Problems with numbers beyond these sizes are left to the checks of `Kriging`.
SMALLEST = 1e-100
LARGEST = 1e100


@inner
def has_near_copies(X: Array, near: Array, share: float) -> bool:
    """Tell whether two runs are, in every input, within a share of its entry in `near`."""
    for i in range(len(X)):
        for j in range(i):
            column = 0
            while column < len(near) and abs(X[i, column] - X[j, column]) <= share * near[column]:
                column += 1
            if column == len(near):
                return True
    return False


@jit
def survey(X: Array, y: Array, narrowest: float, near: float, ranges: Array) -> bool:
    """Write the ranges of the inputs and of y, and tell whether the runs are plain.

    Then all numbers are of moderate size, each range exceeds the share `narrowest` of its largest
    number, and no two runs agree to the share `near` of the ranges.
    """
    n, d = X.shape
    for column in range(d + 1):
        low = LARGEST
        high = -LARGEST
        for i in range(n):
            number = X[i, column] if column < d else y[i]
            if not -LARGEST < number < LARGEST:
                return False
            low = number if number < low else low
            high = number if number > high else high
        ranges[column] = high - low
        if high - low <= narrowest * (high if high > -low else -low) + SMALLEST:
            return False
    return not has_near_copies(X, ranges[:d], near)
