"""When a time without outcomes is taken for broken tracking."""

import pytest

from allocator.engine.counts import Counts
from allocator.engine.tracking import Tracking


@pytest.mark.parametrize(("longest_quiet_ms", "patience_ms"), [(0, 500), (400, 800), (900, 1000)])
def test_patience_grows_with_the_routers_own_pauses_up_to_a_window(longest_quiet_ms, patience_ms):
    tracking = Tracking(quiet_since_ms=0, longest_quiet_ms=longest_quiet_ms)
    counts = Counts(visitors=4000, outcomes=500, visitors_since_outcome=2000)

    def spell_at(now_ms):
        return tracking.new_spell(counts, None, 1000, now_ms, uses_up_candidates=True)

    assert spell_at(patience_ms - 1) is None
    assert spell_at(patience_ms).usual_gap == 4
