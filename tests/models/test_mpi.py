import pytest

from tests.ranks import run_on_ranks


@pytest.mark.parametrize(
    ("module", "size"),
    [
        ("nested.on_ranks", 2),
        ("nested.on_ranks", 3),
        ("vecchia.on_ranks", 3),
        ("vecchia.shards_on_ranks", 3),
        ("members_on_ranks", 3),
    ],
)
def test_ranks_agree_and_fail_together(module, size):
    run_on_ranks(size, f"tests.models.{module}")
