"""Turning what has happened in a program into notices, for each of its webhooks.

Decisions and changes of default are read from the two logs, after each webhook's stored places.
Warnings are in no log, so each webhook keeps a record of those that it has been told of.
"""

import heapq
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from itertools import islice

from allocator.engine.actions import running_arms
from allocator.engine.decisions import Cause, Decision, Verdict, to_ms
from allocator.engine.kinds import kind_of
from allocator.engine.warnings import ProgramWarning, WarningKind
from allocator.service.labels import quoted
from allocator.service.webhooks.notices import Notice
from allocator.service.webhooks.settings import NoticeKind, Webhook
from allocator.store import audit, candidates, decisions, webhooks
from allocator.store.audit import AuditEvent
from allocator.store.decisions import DecisionFilter
from allocator.store.formats import reading_stored
from allocator.store.transaction import Transaction
from allocator.store.webhooks import StoredWebhook

# Routers wait while the logs are read, so one transaction reads this many entries for a webhook.
_PAGE = 100
# Past this many notices, the rest wait in the logs.
_MOST_WAITING = 1000
# A warning that comes and goes is announced again only after it has stayed away for this long.
_QUIET_MS = 600_000

_Announced = dict[str, int | None]
"""For each warning that a webhook has been told of, when it went away, or None while it stands."""


@reading_stored()
def settings_of(row: StoredWebhook) -> Webhook:
    return Webhook.parse(json.loads(row.settings))


def is_behind(row: StoredWebhook) -> bool:
    """Whether the logs hold entries that have not been read for it, and it has room for more."""
    unread = row.after_decision < row.last_decision or row.after_audit < row.last_audit
    return unread and _has_room(row)


def _has_room(row: StoredWebhook) -> bool:
    return bool(row.collected - row.delivered < _MOST_WAITING)


def collect_logs(transaction: Transaction) -> bool:
    """Read a page of the logs for each webhook that is behind, and say whether more is left."""
    connection, key = transaction.connection, transaction.key
    for row in filter(is_behind, webhooks.of_program(connection, key)):
        decided = decisions.page(connection, key, DecisionFilter(), row.after_decision, _PAGE)
        changed = audit.page(connection, row.program_id, row.after_audit, _PAGE)
        # At equal times a decision comes first, as a discovery comes before its promotion.
        entries: Iterable[Decision | AuditEvent] = heapq.merge(decided, changed, key=_time_ms)
        notices, places = list[Notice](), {}
        for entry in islice(entries, _PAGE):
            if isinstance(entry, Decision):
                notices += _of_decision(transaction, entry)
                places["after_decision"] = entry.sequence
            else:
                notices += _of_change(transaction, entry)
                places["after_audit"] = entry.number
        _append(transaction, row, notices, **places)
    return any(map(is_behind, webhooks.of_program(connection, key)))


def _time_ms(entry: Decision | AuditEvent) -> int:
    return entry.time_ms if isinstance(entry, Decision) else to_ms(entry.event_time)


def _append(
    transaction: Transaction, row: StoredWebhook, notices: Sequence[Notice], **places: object
) -> None:
    webhook = settings_of(row)
    wanted = [json.dumps(asdict(each)) for each in notices if webhook.wants(each.kind)]
    webhooks.append(transaction.connection, row, wanted, **places)


def _of_decision(transaction: Transaction, decision: Decision) -> Iterator[Notice]:
    state, time_ms = transaction.state, decision.time_ms
    # An autopilot's later decisions also cite a discovery, but have no A/B test's comparison.
    if decision.confirms_sequence and decision.comparison:
        if decision.cause is not Cause.NEW_CONTROL:
            yield _ending(transaction, "A confirmation", [decision])
        return
    if decision.verdict is Verdict.DISCOVERED:
        details = _evidence(decision) | _candidate(transaction, decision.candidate_id)
        yield Notice(NoticeKind.DISCOVERY, time_ms, _sentence(transaction, decision), details)
    if decision.cause is Cause.GUARDRAIL:
        details = _evidence(decision) | _candidate(transaction, decision.candidate_id)
        details["warning"] = Cause.GUARDRAIL
        yield Notice(NoticeKind.WARNING, time_ms, _sentence(transaction, decision), details)
    over = not (kind_of(state.settings).takes_candidates or running_arms(state))
    if over and decision.sequence == state.counts.decisions:
        every = decisions.page(transaction.connection, transaction.key, DecisionFilter(), 0, _PAGE)
        yield _ending(transaction, "The test", every)


def _ending(transaction: Transaction, subject: str, verdicts: Sequence[Decision]) -> Notice:
    text = " ".join([f"{subject} has ended.", *(_sentence(transaction, each) for each in verdicts)])
    details = {"decisions": list(map(_evidence, verdicts))}
    return Notice(NoticeKind.TEST_ENDED, verdicts[-1].time_ms, text, details)


def _sentence(transaction: Transaction, decision: Decision) -> str:
    summary = decision.summary
    if rival_id := decision.proof and decision.proof.rival_id:
        summary = summary.replace(repr(rival_id), _name(transaction, rival_id), 1)
    return f"{_name(transaction, decision.candidate_id)}: {summary}"


def _name(transaction: Transaction, candidate_id: str) -> str:
    row = candidates.get(transaction.connection, transaction.key, candidate_id)
    return quoted(json.loads(row.payload), candidate_id)


def _evidence(decision: Decision) -> dict[str, object]:
    """Enough to act on a decision, and to find the rest of it in the log."""
    return {
        "candidate_id": decision.candidate_id,
        "sequence": decision.sequence,
        "verdict": decision.verdict,
    }


def _candidate(transaction: Transaction, candidate_id: str) -> dict[str, object]:
    row = candidates.get(transaction.connection, transaction.key, candidate_id)
    return {"candidate_id": candidate_id, "payload": json.loads(row.payload), "owner": row.owner}


def _of_change(transaction: Transaction, event: AuditEvent) -> Iterator[Notice]:
    if event.action == "promote_candidate":
        text = f"{_name(transaction, event.detail)} is now the default."
        details = {"change": "promoted"} | _candidate(transaction, event.detail)
    elif event.action == "demote_candidate":
        text = f"{_name(transaction, event.detail)} is no longer the default."
        details = {"change": "demoted"} | _candidate(transaction, event.detail)
    elif event.action == "update_program" and "default_payload" in event.detail.split(", "):
        text, details = "The default payload was edited.", {"change": "edited"}
    else:
        return
    yield Notice(NoticeKind.PROMOTION, _time_ms(event), text, details | {"actor": event.actor})


class Warnings:
    """A program's warnings at one moment, to be set against those that a webhook knows of."""

    def __init__(
        self, warnings: Sequence[ProgramWarning], queued: int, submitted: int, now_ms: int
    ) -> None:
        self._queued = queued
        self._now_ms = now_ms
        self._messages = defaultdict[WarningKind, list[str]](list)
        self._standing: dict[str, WarningKind] = {}
        """By names that stay the same while the figures in a message move."""
        for warning in warnings:
            alike = self._messages[warning.kind]
            alike.append(warning.message)
            # Whoever refills a queue needs to hear that it is still low, or low again.
            number = submitted if warning.kind is WarningKind.QUEUE_RUNNING_DRY else len(alike)
            self._standing[f"{warning.kind}:{number}"] = warning.kind

    def are_news_to(self, row: StoredWebhook) -> bool:
        """Whether its record is out of date, and it has room for more notices."""
        known = json.loads(row.announced)
        return self._record(known) != known and _has_room(row)

    def collect(self, transaction: Transaction) -> None:
        # What led to a warning is told before it.
        collect_logs(transaction)
        rows = webhooks.of_program(transaction.connection, transaction.key)
        for row in filter(self.are_news_to, rows):
            known = json.loads(row.announced)
            kinds = dict.fromkeys(kind for key, kind in self._standing.items() if key not in known)
            notices = list(map(self._notice, kinds))
            _append(transaction, row, notices, announced=json.dumps(self._record(known)))

    def _record(self, known: _Announced) -> _Announced:
        gone = {key: since_ms or self._now_ms for key, since_ms in known.items()}
        recent = {key: at_ms for key, at_ms in gone.items() if self._now_ms - at_ms < _QUIET_MS}
        return recent | dict.fromkeys(self._standing)

    def _notice(self, kind: WarningKind) -> Notice:
        text = " ".join(self._messages[kind])
        if kind is WarningKind.QUEUE_RUNNING_DRY:
            return Notice(NoticeKind.QUEUE_LOW, self._now_ms, text, {"queued": self._queued})
        return Notice(NoticeKind.WARNING, self._now_ms, text, {"warning": kind})
