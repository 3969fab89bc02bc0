"""Who may do what. An action that is not listed here is denied to everyone."""

import asyncio
import ipaddress
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from dataclasses import dataclass

from allocator import limits
from allocator.engine.validation import encode_id
from allocator.errors import PermissionDenied, Unauthenticated, Unavailable
from allocator.store.keys import Key, Role, digest_of

_ANY_ROUTER = frozenset({Role.PUBLIC, Role.ROUTER, Role.ADMIN})
_ROUTER = frozenset({Role.ROUTER, Role.ADMIN})
_TEAM = frozenset({Role.TEAM, Role.ADMIN})
_ADMIN = frozenset({Role.ADMIN})

PERMISSIONS = {
    "assign": _ANY_ROUTER,
    "batch_assign": _ANY_ROUTER,
    "report_outcome": _ANY_ROUTER,
    "batch_report_outcomes": _ANY_ROUTER,
    "track": _ANY_ROUTER,
    "validate_outcomes": _ROUTER,
    "get_program": _TEAM,
    "list_programs": _TEAM,
    "get_thresholds": _TEAM,
    "get_ab_test_results": _TEAM,
    "get_gain": _TEAM,
    "plan_program": _TEAM,
    "analyze_file": _TEAM,
    "fit_prior": _TEAM,
    "submit_candidates": _TEAM,
    "get_candidate": _TEAM,
    "list_candidates": _TEAM,
    "reprioritise_candidate": _TEAM,
    "withdraw_candidate": _TEAM,
    "confirm_candidate": _TEAM,
    "create_preview": _TEAM,
    "list_decisions": _TEAM,
    "watch_decisions": _TEAM,
    "create_program": _ADMIN,
    "update_program": _ADMIN,
    "pause_program": _ADMIN,
    "resume_program": _ADMIN,
    "archive_program": _ADMIN,
    "promote_candidate": _ADMIN,
    "demote_candidate": _ADMIN,
    "export_assignments": _ADMIN,
    "get_salt": _ADMIN,
    "erase_visitor": _ADMIN,
    "create_webhook": _ADMIN,
    "list_webhooks": _ADMIN,
    "update_webhook": _ADMIN,
    "delete_webhook": _ADMIN,
    "ping_webhook": _ADMIN,
    "list_audit_events": _ADMIN,
    # Any secret key will do, so that a scraper need not hold one that can change things.
    "read_metrics": frozenset(Role) - {Role.PUBLIC},
}


@dataclass(frozen=True, slots=True)
class Caller:
    name: str
    role: Role
    programs: frozenset[str] = frozenset()
    """Empty means every program."""
    rate: int | None = None

    def may(self, action: str) -> bool:
        return self.role in PERMISSIONS.get(action, ())

    def covers(self, program_id: str) -> bool:
        return not self.programs or program_id in self.programs

    def require(self, action: str, program_id: str | None = None) -> None:
        if not self.may(action):
            raise PermissionDenied(f"a key with the role {self.role} may not {action}")
        if program_id is not None:
            encode_id(program_id, "program_id")
            if not self.covers(program_id):
                raise PermissionDenied(f"this key does not cover the program {program_id!r}")

    def require_everywhere(self, action: str) -> None:
        """For an action that concerns all programs at once."""
        self.require(action)
        if self.programs:
            raise PermissionDenied(f"a key limited to some programs may not {action} for all")


ANONYMOUS = Caller("anonymous", Role.ADMIN)
CALLING_KEY = ContextVar("calling_key", default="service")
"""The name of the key whose call is being answered. Its share of the server pays for the work."""


class Gate:
    """Knows callers by their keys. It is open until the first key is created, and never again."""

    def __init__(self, read_keys: Callable[[], Awaitable[list[Key]]]) -> None:
        self._read_keys = read_keys
        self._callers: dict[bytes, Caller] = {}
        self._next_refresh = asyncio.Event()
        self._refreshing = asyncio.Lock()
        self._unknown_waiting = 0
        self._current = True
        """Whether the last refresh succeeded."""
        self.locked = False

    async def refresh(self) -> None:
        async with self._refreshing:
            done, self._next_refresh = self._next_refresh, asyncio.Event()
            try:
                keys = await self._read_keys()
            except Exception:
                self._current = False
                raise
            else:
                self._current = True
                self.locked = self.locked or bool(keys)
                self._callers = {
                    key.digest: Caller(key.name, Role(key.role), key.programs, key.rate)
                    for key in keys
                    # A role from a newer release gives no access here, but still locks the gate.
                    if key.revoke_ms is None and key.role in list(Role)
                }
            finally:
                done.set()

    async def authenticate(self, secret: str) -> Caller:
        if not self.locked:
            return ANONYMOUS
        if not secret:
            raise Unauthenticated('an API key is needed: send "authorization: Bearer KEY"')
        digest = digest_of(secret)
        if digest not in self._callers:
            await self._wait_for_refresh()
        if digest not in self._callers:
            raise Unauthenticated("the API key is unknown or revoked")
        return self._callers[digest]

    async def _wait_for_refresh(self) -> None:
        """An unknown key may be brand new. This wait keeps guesses off the database."""
        if self._unknown_waiting < limits.UNKNOWN_KEYS_WAITING:
            self._unknown_waiting += 1
            try:
                await self._next_refresh.wait()
            finally:
                self._unknown_waiting -= 1
            if self._current:
                return
        # A router drops the outcomes that are refused, and this key may be a good one.
        raise Unavailable("the API key cannot be checked just now; it is safe to retry")

    def recheck(self, caller: Caller) -> None:
        """For a call that may outlast its key."""
        if self.locked and caller not in self._callers.values():
            raise Unauthenticated("this call's access has been revoked")


def is_loopback_ip(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def bearer_secret(header: str) -> str:
    scheme, _, secret = header.strip().partition(" ")
    return secret.strip() if scheme.lower() == "bearer" else ""
