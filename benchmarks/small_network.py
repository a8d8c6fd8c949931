"""The network that a solver developer would try: two layers of 16 tanh units, as float32 C.

It is trained by Levenberg-Marquardt, which suits so small a network far better than Adam does.
"""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg import solve

UNITS = 16
STEPS = 200
DECAY = 1e-7
SOURCE = """
typedef float Units __attribute__((vector_size(32)));
static const float first[D + 1][16] __attribute__((aligned(64))) = %s;
static const float second[17][16] __attribute__((aligned(64))) = %s;
static const float third[17] = %s;
static inline void activate(float *h)
{
#pragma omp simd
    for (int j = 0; j < 16; ++j) {
        const float x = __builtin_fminf(__builtin_fmaxf(h[j], -7.5f), 7.5f), s = x * x;
        h[j] = x * (%s) / (%s);
    }
}
static inline void layer(int n, const float (*weights)[16], const float *in, float *out)
{
    Units a = ((const Units *)weights[n])[0], b = ((const Units *)weights[n])[1];
#pragma GCC unroll 16
    for (int i = 0; i < n; ++i) {
        a += ((const Units *)weights[i])[0] * in[i];
        b += ((const Units *)weights[i])[1] * in[i];
    }
    __builtin_memcpy(out, &a, 32);
    __builtin_memcpy(out + 8, &b, 32);
    activate(out);
}
double network(const double *x)
{
    float u[D], g[16], h[16], y = third[16];
    for (int i = 0; i < D; ++i) u[i] = (float)x[i];
    layer(D, first, u, g);
    layer(16, second, g, h);
    for (int j = 0; j < 16; ++j) y += third[j] * h[j];
    return y;
}
"""


def _layers(weights, d):
    first, second, third = np.split(weights, np.cumsum([d + 1, UNITS + 1]) * UNITS)
    return first.reshape(-1, UNITS), second.reshape(-1, UNITS), third


def _with_ones(matrix):
    return np.column_stack([matrix, np.ones(len(matrix))])


def _forward(weights, U, with_jacobian=False):
    first, second, third = _layers(weights, U.shape[1] - 1)
    g = _with_ones(np.tanh(U @ first))
    h = _with_ones(np.tanh(g @ second))
    if not with_jacobian:
        return h @ third
    by_second = third[:-1] * (1 - h[:, :-1] ** 2)
    by_first = by_second @ second[:-1].T * (1 - g[:, :-1] ** 2)
    blocks = U[:, :, None] * by_first[:, None], g[:, :, None] * by_second[:, None], h
    return np.hstack([block.reshape(len(U), -1) for block in blocks])


def _train(U, y):
    """Return the weights that did best on a tenth of the runs, which are held out."""
    d = U.shape[1] - 1
    rng = np.random.default_rng(0)
    weights = 0.3 * rng.standard_normal((d + 1) * UNITS + (UNITS + 1) ** 2)
    is_held = np.arange(len(y)) % 10 == 0
    V, z = U[~is_held], y[~is_held]

    def loss(w):
        return np.sum((_forward(w, V) - z) ** 2) + DECAY * w @ w

    damping = 1.0
    path = []
    for _ in range(STEPS):
        jacobian = _forward(weights, V, True)
        normal = jacobian.T @ jacobian
        gradient = jacobian.T @ (_forward(weights, V) - z) + DECAY * weights
        while damping < 1e6:
            damped = normal + (damping + DECAY) * np.eye(len(weights))
            trial = weights - solve(damped, gradient, assume_a="pos")
            if loss(trial) < loss(weights):
                weights = trial
                damping /= 3
                break
            damping *= 4
        path.append(weights)
    return min(path, key=lambda w: np.sum((_forward(w, U[is_held]) - y[is_held]) ** 2))


def _horner(polynomial):
    text = "0.0f"
    for coefficient in polynomial.coef[::-1]:
        text = f"({text}) * s + {coefficient:.9e}f"
    return text


def network_source(X, y):
    """Return C that defines `double network(const double *x)`, trained on these runs."""
    centre, scale = X.mean(axis=0), X.std(axis=0)
    weights = _train(_with_ones((X - centre) / scale), (y - y.mean()) / y.std())
    first, second, third = _layers(weights, X.shape[1])
    first[:-1] /= scale[:, None]
    first[-1] -= centre @ first[:-1]
    third *= y.std()
    third[-1] += y.mean()
    # Lambert's continued fraction for tanh(x) / x, in s = x².
    below, above = Polynomial([23.0]), Polynomial([1.0])
    for odd in range(21, 0, -2):
        below, above = odd * below + Polynomial([0, 1]) * above, below
    arrays = [str(a.tolist()).replace("[", "{").replace("]", "}") for a in (first, second, third)]
    fraction = [_horner(part / below.coef[0]) for part in (above, below)]
    return f"#define D {X.shape[1]}\n" + SOURCE % (*arrays, *fraction)
