import pytest

from blpmle.inputs.reading.ids import lookalikes


@pytest.mark.parametrize(
    "typed", ["ACME INC", "Acme  Inc", "Acme Inc.", "Acme, Inc", "<b>Acme Inc</b>", "Ａcme Inc"]
)
def test_another_spelling_of_an_id_is_noticed(typed):
    assert lookalikes(["Acme Inc", "Bolt", typed]) == [["Acme Inc", typed]]


def test_different_ids_are_left_alone():
    assert lookalikes(["A 1.6", "A 16", "1.1", "11", ".", ",", "Acme", "Acme 2"]) == []
