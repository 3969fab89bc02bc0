"""Other work pauses for routers, and only for them. The clock here moves when it is read."""

import itertools
import sys
from types import SimpleNamespace

from allocator.service import right_of_way


def test_work_is_sliced_only_while_a_router_is_being_answered(monkeypatch):
    ticks, pauses = itertools.count(), []
    clock = SimpleNamespace(monotonic=lambda: next(ticks) * 1e-4 + sum(pauses), sleep=pauses.append)
    monkeypatch.setattr(right_of_way, "time", clock)
    routers = right_of_way.RightOfWay()

    def share_of_the_time():
        start, paused = clock.monotonic(), sum(pauses)
        assert routers.run_behind(lambda: sum(each for each in range(2000))) == 1_999_000
        return 1 - (sum(pauses) - paused) / (clock.monotonic() - start)

    assert share_of_the_time() == 1
    with routers:
        assert 0.25 < share_of_the_time() < 0.4
    assert share_of_the_time() > 0.95
    assert sys.gettrace() is None
