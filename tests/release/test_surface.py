import pytest

from tests.release.surface import PARTS, released


@pytest.mark.parametrize("name", PARTS)
def test_every_released_fact_still_holds(name):
    assert released(name)
    assert sorted(released(name) - set(PARTS[name]())) == []
