"""Exclusion groups: programs that never share a visitor.

A visitor belongs to the program that has enrolled them. One whom none has enrolled belongs to the
program that draws the highest number for them (rendezvous hashing), so the programs divide new
visitors evenly without a word to each other, and one that leaves hands over only its own.

Two programs could take one visitor at once only if they disagreed on who is in the group, and the
ledger rules that out. A batch reads the other programs' assignments, and locks and writes none.
"""

from collections.abc import Container, Mapping

from allocator.engine.assignments import draw, visitor_key
from allocator.engine.batch import Batch

# The purpose of the draw. Those from 0 up are the traffic share's and the runs'.
_BID = -1


def belonging_elsewhere(
    batch: Batch, visitor_ids: Mapping[int, str], returning: Container[int]
) -> set[int]:
    """Those of these visitors, given by their keys here, whom this program must not enrol."""
    bids = {visitor: draw(visitor, _BID) for visitor in visitor_ids}
    for neighbour in batch.ledger.neighbours(batch.state.settings.exclusion_group):
        ours_by_theirs = {}
        for visitor, bid in list(bids.items()):
            theirs = visitor_key(neighbour.salt, visitor_ids[visitor])
            assert theirs is not None
            if visitor in returning or bid > draw(theirs, _BID):
                ours_by_theirs[theirs] = visitor
            else:
                del bids[visitor]
        for taken in neighbour.latest(ours_by_theirs):
            del bids[ours_by_theirs[taken.visitor]]
    return visitor_ids.keys() - bids.keys()
