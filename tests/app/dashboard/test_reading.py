import asyncio

from prema_server.dashboard.reading import reading
from prema_server.monitoring.recent import KEPT_SPANS
from tests.app.dataplane.test_service import begin, make_plane


def test_spans_cover_the_busy_time_once_and_are_sent_once(assorted_models):
    async def scenario():
        plane = make_plane(assorted_models)
        victim = begin(plane, "m", [1, 4], priority=3)
        begin(plane, "m", [1, 4], priority=3)
        begin(plane, "m", [1, 4], priority=1)
        early = reading(plane, 0)
        await victim.ticket.ended
        return early, reading(plane, 0), reading(plane, 4)

    early, whole, nothing_new = asyncio.run(scenario())
    assert (early["task_count"], len(early["tasks"]), early["ended_spans"]) == (3, 3, [])
    spans = sorted(whole["ended_spans"])
    assert [span[4] for span in spans] == ["low", "high", "low", "low"]
    assert [span[1] for span in spans[:-1]] == [span[0] for span in spans[1:]]
    assert round(spans[-1][1] - spans[0][0], 6) == whole["busy_ms"] == 12
    assert (nothing_new["ended_spans"], nothing_new["missed_until_ms"]) == ([], None)


def test_memory_is_bounded_and_the_page_is_told_what_it_missed(assorted_models):
    async def scenario():
        plane = make_plane(assorted_models)
        for _ in range(KEPT_SPANS + 10):
            await begin(plane, "m", [1, 4]).ticket.ended
        return reading(plane, 0)

    late = asyncio.run(scenario())
    assert len(late["ended_spans"]) == KEPT_SPANS
    assert round(late["missed_until_ms"]) == 11 * 4
