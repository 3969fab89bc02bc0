"""Answering from a snapshot, with no lock and no write, the calls that would change nothing.

Those are the calls whose visitors are all enrolled already or outside the audience, and those whose
events are all of visitors whom the program has never enrolled.
"""

from collections.abc import Callable, Iterable, Sequence

from allocator.engine.assignments import Answer, Assignment, Result, visitor_key
from allocator.engine.attributes import AttributeFaults
from allocator.engine.calls import Call, Reply
from allocator.engine.enrolment import recall
from allocator.engine.events import RECEIPTS
from allocator.engine.state import Ledger, State

# If any of a call's first few events is an enrolled visitor's, the rest need not be looked at.
_SAMPLED_EVENTS = 16


class Recall:
    """`cached` is the program as last seen. `current` reads it from the ledger's snapshot."""

    def __init__(self, ledger: Ledger, cached: State, current: Callable[[], State], now_ms: int):
        self._ledger = ledger
        self._cached = cached
        self._current = current
        self._now_ms = now_ms
        self._keys: dict[str, int | None] = {}
        self._latest: dict[int | None, Assignment] = {}
        self.faults = AttributeFaults()
        """Those of the visitors who were answered."""

    def replies(self, calls: Sequence[Call]) -> dict[int, Reply]:
        """By their indexes, the replies to the calls that need no write."""
        # One visitor who needs a write settles the matter, and the first is usually one.
        self._look_up(
            [call.visitor_ids[0] for call in calls if call.visitor_ids]
            + [each.visitor_id for call in calls for each in call.events[:_SAMPLED_EVENTS]]
        )
        hopeful = {index: call for index, call in enumerate(calls) if self._may_need_no_write(call)}
        if not hopeful:
            return {}
        self._look_up(
            [each for call in hopeful.values() for each in call.visitor_ids]
            + [each.visitor_id for call in hopeful.values() for each in call.events]
        )
        state = self._current()
        if state.salt != self._cached.salt:
            return {}
        found = {index: self._reply(state, call) for index, call in hopeful.items()}
        return {index: reply for index, reply in found.items() if reply}

    def _look_up(self, visitor_ids: Iterable[str]) -> None:
        salt = self._cached.salt
        new = {each: visitor_key(salt, each) for each in visitor_ids if each not in self._keys}
        self._keys |= new
        valid = {key for key in new.values() if key is not None}
        self._latest |= {each.visitor: each for each in self._ledger.latest(valid)}

    def _is_known(self, visitor_id: str) -> bool:
        return self._keys[visitor_id] in self._latest

    def _may_need_no_write(self, call: Call) -> bool:
        if call.visitor_ids:
            first, audience = call.visitor_ids[0], self._cached.settings.audience
            if self._is_known(first):
                return True
            attributes = call.each_visitors_attributes[0]
            return bool(audience and not audience.admits(first, attributes, AttributeFaults()))
        sample = call.events[:_SAMPLED_EVENTS]
        return bool(sample) and not any(self._is_known(each.visitor_id) for each in sample)

    def _reply(self, state: State, call: Call) -> Reply | None:
        if call.events:
            if any(self._is_known(each.visitor_id) for each in call.events):
                return None
            return [RECEIPTS[Result.UNKNOWN_ASSIGNMENT]] * len(call.events)
        answers: list[Answer] = []
        faults = AttributeFaults()
        for visitor_id, attributes in zip(
            call.visitor_ids, call.each_visitors_attributes, strict=True
        ):
            if (key := self._keys[visitor_id]) is None:
                return None
            visit = key, visitor_id, attributes
            if not (answer := recall(state, visit, self._latest.get(key), self._now_ms, faults)):
                return None
            answers.append(answer)
        if faults.visitors:
            self.faults += faults
        return answers
