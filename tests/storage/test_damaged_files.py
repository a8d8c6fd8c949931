"""Whatever is done to a file, it is refused or gives a model that works."""

import contextlib
import json

import numpy as np
import pytest

import fastkrig as fk
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore")
X, y = reference.runs(14, 2)
JUNK = (
    None,
    -1,
    0,
    2,
    10**12,
    1e-310,
    1e308,
    -0.5,
    float("nan"),
    "",
    "linear",
    True,
    [],
    [7],
    [[1, 2]],
    {},
    {"family": "Sum"},
)
KERNEL = fk.Anova(fk.Matern(nu=1.7)) + fk.Periodic(3.0, dims=1) * fk.Linear()
MAKERS = {
    "composed": lambda: fk.Kriging(
        KERNEL, trend=fk.Trend("linear", dims=0), input_transform="uniform"
    ).fit(X, y, gradients=X),
    "outputs": lambda: fk.Kriging(nugget="estimate").fit(
        X, np.column_stack([y, y**2]), names=["a", "b"]
    ),
    "nested": lambda: fk.NestedKriging(n_groups=(2, 2)).fit(X, y, 0.01),
    "constrained": lambda: fk.ConstrainedKriging(
        constraints=[fk.Monotone(1), fk.Bounded(0)], n_knots=4, nugget=0.1
    ).fit(X, y[:9], operator=np.eye(9, 14)),
    "study": lambda: (
        study := fk.Optimizer([(0, 1)] * 2, candidates=X / 2).tell(X, y),
        study.ask(),
    )[0],
}


def places(node):
    for key in (
        node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    ):
        yield node, key
        yield from places(node[key])


def damaged(arrays, rng):
    arrays, header = dict(arrays), json.loads(arrays["header"].tobytes())
    if rng.random() < 0.7:
        found = list(places(header))
        node, key = found[rng.integers(len(found))]
        node[key] = JUNK[rng.integers(len(JUNK))]
        return arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    name = rng.choice([name for name in arrays if name != "header"])
    array = arrays[name]
    changes = (
        array[1:],
        array[:0],
        array.T,
        array[::-1],
        array * 0,
        array * -1,
        array * 10**9,
        array * 1e300,
        array[None],
        array[..., :1],
    )
    return arrays | {name: changes[rng.integers(len(changes))]}


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.slow
def test_fuzzing(kind, tmp_path):
    path = tmp_path / "model.npz"
    rng = np.random.default_rng(0)
    refused = 0
    MAKERS[kind]().save(path)
    whole = path.read_bytes()
    arrays = dict(np.load(path))
    for turn in range(300):
        if turn % 5:
            np.savez(path, **damaged(arrays, rng))
        else:
            flipped = bytearray(whole)
            flipped[rng.integers(len(whole))] ^= 1 << rng.integers(8)
            path.write_bytes(flipped[: rng.choice([len(whole), rng.integers(len(whole))])])
        try:
            loaded = fk.load(path)
        except fk.ModelFileError:
            refused += 1
            continue
        with contextlib.suppress(fk.InputError, fk.NotFittedError):
            assert len(
                loaded.score(X) if kind == "study" else loaded.predict(X, return_std=True)[0]
            ) == len(X)
    assert refused > 150
