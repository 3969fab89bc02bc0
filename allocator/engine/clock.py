"""A program's time, and when each of its outcome windows ends."""

from dataclasses import dataclass

NEVER_MS = 2**62


@dataclass(slots=True)
class Clock:
    """A program's time, which never steps back, and the windows that stay open past their deadline.

    Routers cannot report while no server is up, or while their tracking is broken. So no window
    ends during a hold, and those that would have ended during a hold or an outage, or just after
    it, stay open until `grace_end_ms`. The field names are a stored format.
    """

    now_ms: int
    graced_after_ms: int = 0
    graced_before_ms: int = 0
    grace_end_ms: int = 0
    held_after_ms: int | None = None
    """The time at which the hold began, while there is one."""
    grace_ms: int = 0
    """How long a grace lasts, by the settings of the server that wrote the program last."""

    def window_end_ms(self, deadline_ms: int) -> int:
        graced = self.graced_after_ms < deadline_ms < self.graced_before_ms
        end_ms = self.grace_end_ms if graced else deadline_ms
        return end_ms if self.held_after_ms is None or end_ms <= self.held_after_ms else NEVER_MS

    @property
    def surely_ended_ms(self) -> int:
        """Every window whose deadline is at or before this has ended."""
        closed_ms = self.now_ms if self.held_after_ms is None else self.held_after_ms
        return closed_ms if self.grace_end_ms <= closed_ms else min(closed_ms, self.graced_after_ms)

    def allow_for_outage(self, recovered_ms: int, grace_ms: int, window_ms: int) -> None:
        """Grant grace, unless some server has served this program since `recovered_ms`."""
        self.grace_ms = grace_ms
        if self.now_ms < recovered_ms:
            self._grant(self.now_ms, recovered_ms, grace_ms, window_ms)

    def hold(self) -> None:
        """Keep every window that is open now from ending."""
        if self.held_after_ms is None:
            self.held_after_ms = self.now_ms

    def release(self, grace_ms: int, window_ms: int) -> None:
        """End a hold, with this much grace for the windows that it kept open."""
        if self.held_after_ms is not None:
            grace_ms = max(grace_ms, self.grace_end_ms - self.now_ms)
            self._grant(self.held_after_ms, self.now_ms, grace_ms, window_ms)
            self.held_after_ms = None

    def _grant(self, start_ms: int, end_ms: int, grace_ms: int, window_ms: int) -> None:
        # An earlier grace carries over only while no later window has closed: to reopen one
        # would let a report contradict the silence that was counted.
        carries_over = start_ms < self.graced_before_ms
        self.graced_after_ms = min(self.graced_after_ms, start_ms) if carries_over else start_ms
        # Visitors assigned after the end have their whole window, and need no grace.
        self.graced_before_ms = end_ms + min(grace_ms, window_ms)
        self.grace_end_ms = end_ms + grace_ms
