import pytest

from ko_jax import InputError
from ko_jax.data.names import match, nearest

COLUMNS = ["q2", "score[1]", "score1", "q1", "Gender"]


def test_names_keep_their_order_and_patterns_the_files():
    assert match(["q1", "q*", "Gender"], COLUMNS, "items") == ["q1", "q2", "Gender"]
    assert match("q?", COLUMNS, "items") == ["q2", "q1"]


def test_an_exact_name_wins_over_its_reading_as_a_pattern():
    assert match("score[1]", COLUMNS, "outcome") == ["score[1]"]
    assert match("score[12]", COLUMNS, "outcome") == ["score1"]


@pytest.mark.parametrize(("name", "hint"), [("Gendre", "mean 'Gender'"), ("Q*", "case matters"), ("zzz", "are 'q2'")])
def test_an_unknown_name_gets_a_hint(name, hint):
    with pytest.raises(InputError, match=f"adjust: .*{hint}"):
        match(name, COLUMNS, "adjust")


def test_nearest_is_silent_without_a_close_candidate():
    assert nearest("gender", COLUMNS) == " Did you mean 'Gender'?"
    assert nearest("zzz", COLUMNS) == ""
