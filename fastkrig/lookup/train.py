"""Building a tensor train from a function's values, and rounding its ranks.

A core here is [row][basis function][column], in an orthonormal basis of its input's splines. So the
sum of squares of a train's coefficients is the mean square of its function.

Oseledets and Tyrtyshnikov (2010). TT-cross approximation for multidimensional arrays. Linear
Algebra and its Applications 432(1), 70-88.
"""

import itertools

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.lookup.vectors import GROUP
from fastkrig.lookup.knots import Function, Nodes

# For each unit of rank, a core is sampled at so many points before it and after it.
ROWS_A_RANK = 3.0
COLUMNS_A_RANK = 2.5
# No core rests on fewer values, which cost little and find small features.
FEWEST_VALUES = 4000
SWEEPS = 8
# Swapping cores with more rows and basis functions would take seconds.
LARGEST_SWAPPED = 1000


def choose_order(f: Function, points: Array, goal: float) -> list[int]:
    """Return an order in which inputs that interact lie close, given some random points."""
    first, second = np.split(points, 2)
    d = first.shape[1]

    def changed(*columns: int) -> Array:
        return f(np.where(np.isin(np.arange(d), columns), second, first))

    base = changed()
    effects = [changed(j) - base for j in range(d)]
    weights = np.zeros((d, d))
    for i, j in itertools.combinations(range(d), 2):
        squares = np.sum((changed(i, j) - base - effects[i] - effects[j]) ** 2) / len(base)
        weights[i, j] = weights[j, i] = np.log1p(squares / goal**2) ** 2
    distances = np.abs(np.subtract.outer(np.arange(d), np.arange(d)))

    def cost(order: list[int]) -> float:
        return float(np.vdot(weights[order][:, order], distances))

    # The inputs that interact most start in the middle. Each then moves to its best place.
    by_weight = np.argsort(weights.sum(axis=0)).tolist()
    order = by_weight[::2] + by_weight[1::2][::-1]
    for column in 3 * by_weight:
        order.remove(column)
        order = min(([*order[:k], column, *order[k:]] for k in range(d)), key=cost)
    return order


def _tails(singular_values: Array) -> Array:
    """Return the squared error of keeping one singular value, two, and so on up to all."""
    return np.r_[np.cumsum(singular_values[::-1] ** 2)[::-1][1:], 0.0]


def _informative_rows(rows: Array, count: int) -> list[int]:
    """Choose rows for least squares, each the one that those before it tell least about."""
    inverse = 1e3 * np.eye(rows.shape[1])
    leverages = 1e3 * np.sum(rows**2, axis=1)
    chosen = []
    for _ in range(min(count, len(rows))):
        best = int(leverages.argmax())
        direction = inverse @ rows[best] / np.sqrt(1 + leverages[best])
        inverse -= np.outer(direction, direction)
        leverages -= (rows @ direction) ** 2
        leverages[best] = -np.inf
        chosen.append(best)
    return chosen


def _coefficients(
    f: Function, left: Array, fit: Array, nodes: Nodes, right: Array, done: list[int]
) -> Array:
    """Return [row and basis function][right point and component], from values on their product.

    `done` ends with the input of this core. `fit` takes values at the left points to rows.
    """
    points = np.empty((len(left), len(nodes.points), *right.shape))
    points[:] = right
    points[..., done[:-1]] = left[:, None, None]
    points[..., done[-1]] = nodes.points[:, None]
    values = f(points.reshape(-1, right.shape[1])).reshape(*points.shape[:2], -1)
    coefficients = (nodes.roots * nodes.basis.T) @ np.tensordot(fit, values, 1)
    return coefficients.reshape(-1, coefficients.shape[2])


def sample_train(
    f: Function, order: list[int], nodes: list[Nodes], points: Array, goal: float, most_rank: int
) -> list[Array]:
    """Return a train whose cores are orthonormal, except the last, with an error `goal` at each.

    One pass makes the cores in turn. With the later inputs at some of the random `points`, the
    function is projected on the train so far times this input's splines, and the core spans the
    results. The projection is by least squares, at a few well-chosen points of the earlier inputs.
    """
    left = np.empty((1, 0))
    at_left = fit = np.ones((1, 1))
    cores = []
    for k, axis in enumerate(nodes[:-1]):
        matrix = np.empty((len(fit) * axis.basis.shape[1], 0))
        count = 0
        wanted = max(FEWEST_VALUES // (len(left) * len(axis.points)), 2 * len(fit), 16)
        while count < min(wanted, len(points)):
            new = points[count : max(wanted, count + 8)]
            matrix = np.hstack([matrix, _coefficients(f, left, fit, axis, new, order[: k + 1])])
            count += len(new)
            vectors, singular_values, _ = np.linalg.svd(matrix, full_matrices=False)
            rank = min(1 + int(np.sum(_tails(singular_values) > count * goal**2)), most_rank)
            wanted = int(COLUMNS_A_RANK * rank) + 8
        cores.append(vectors[:, :rank].reshape(len(fit), -1, rank))
        at_nodes = axis.basis / axis.roots[:, None]
        values = (at_nodes @ np.tensordot(at_left, cores[-1], 1)).reshape(-1, rank)
        # Weighting by Christoffel's function keeps the edges of the box from ruling the fit.
        weights = 1 / np.sqrt(np.sum(values**2, axis=1) + rank)
        rows = _informative_rows(weights[:, None] * values, int(ROWS_A_RANK * rank) + 8)
        before, node = np.divmod(rows, len(axis.points))
        left = np.column_stack([left[before], axis.points[node]])
        at_left = values[rows]
        fit = np.linalg.pinv(weights[rows, None] * at_left) * weights[rows]
    last = _coefficients(f, left, fit, nodes[-1], points[:1], order)
    return [*cores, last.reshape(len(fit), -1, last.shape[1])]


def _split(pair: Array, goal: float) -> tuple[float, Array, Array]:
    """Return the rank within a product of two cores, as a smooth count, and two cores for it."""
    rows, first, second, columns = pair.shape
    left, values, right = np.linalg.svd(pair.reshape(rows * first, -1), full_matrices=False)
    tails = _tails(values)
    rank = 1 + int(np.sum(tails > (0.1 * goal) ** 2))
    left = (left * values)[:, :rank].reshape(rows, first, rank)
    return np.sum(tails / (tails + goal**2)), left, right[:rank].reshape(rank, second, columns)


def reorder(cores: list[Array], goal: float) -> tuple[list[Array], list[int]]:
    """Swap neighbours while that lowers the rank between them. Return the train, and its order."""
    cores = list(cores)
    order = list(range(len(cores)))
    for _ in range(SWEEPS):
        if max(core[..., 0].size for core in cores) > LARGEST_SWAPPED:
            break
        before = list(order)
        for k in range(len(cores) - 2, -1, -1):
            pair = np.tensordot(cores[k], cores[k + 1], 1)
            rank, cores[k], cores[k + 1] = _split(pair, goal)
            swapped_rank, *swapped = _split(pair.swapaxes(1, 2), goal)
            if swapped_rank < rank - 0.1:
                cores[k : k + 2] = swapped
                order[k : k + 2] = order[k + 1], order[k]
        for k in range(len(cores) - 1):
            left, right = np.linalg.qr(cores[k].reshape(-1, cores[k].shape[2]))
            cores[k] = left.reshape(*cores[k].shape[:2], -1)
            cores[k + 1] = np.tensordot(right, cores[k + 1], 1)
        if order == before:
            break
    return cores, order


class Rounding:
    """A train turned so that, at every bond, the leading rows and columns matter most."""

    def __init__(self, cores: list[Array]) -> None:
        last = cores[-1]
        _, values, self.components = np.linalg.svd(
            last.reshape(-1, last.shape[2]), full_matrices=False
        )
        self.cores = [*cores[:-1], last @ self.components.T]
        self.tails = [_tails(values)]
        for k in range(len(cores) - 1, 0, -1):
            core = self.cores[k]
            left, values, right = np.linalg.svd(core.reshape(len(core), -1), full_matrices=False)
            self.cores[k] = right.reshape(-1, *core.shape[1:])
            self.cores[k - 1] = self.cores[k - 1] @ (left * values)
            self.tails.insert(0, _tails(values))

    def ranks(self, price: float) -> list[int]:
        """Return the columns to keep of each core, for the least squared error + price × work."""
        best = np.zeros(1)
        choices = []
        for k, tails in enumerate(self.tails):
            rows = np.arange(1, len(best) + 1)[:, None]
            columns = np.arange(1, len(tails) + 1)
            is_last = k == len(self.tails) - 1
            work = columns * np.ceil(rows / GROUP) if is_last else rows * np.ceil(columns / GROUP)
            totals = best[:, None] + price * work + tails
            choices.append(totals.argmin(axis=0))
            best = totals.min(axis=0)
        indices = [int(best.argmin())]
        for choice in choices[:0:-1]:
            indices.insert(0, int(choice[indices[0]]))
        return [index + 1 for index in indices]
