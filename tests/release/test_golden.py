import pytest

from tests.release.golden import TABLES, recorded


@pytest.mark.parametrize("name", TABLES)
def test_the_recorded_results_still_hold(name):
    """A table may gain columns, as a run folder may."""
    expected = recorded(name)
    found = [{column: str(row[column]) for column in expected[0]} for row in TABLES[name]()]
    assert [row for row in found if row not in expected] == []
    assert len(found) == len(expected)
