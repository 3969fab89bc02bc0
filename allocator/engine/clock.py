"""A program's time, and when each of its outcome windows ends."""

from dataclasses import dataclass


@dataclass(slots=True)
class Clock:
    """A program's time, which never steps back, and the grace after an outage.

    Routers could not report while no server was up. So windows that ended during an outage, or
    just after it, stay open until `grace_end_ms`. The field names are a stored format.
    """

    now_ms: int
    graced_after_ms: int = 0
    graced_before_ms: int = 0
    grace_end_ms: int = 0

    def window_end_ms(self, deadline_ms: int) -> int:
        if self.graced_after_ms < deadline_ms < self.graced_before_ms:
            return self.grace_end_ms
        return deadline_ms

    def allow_for_outage(self, recovered_ms: int, grace_ms: int, window_ms: int) -> None:
        """Grant grace, unless some server has served this program since `recovered_ms`."""
        if self.now_ms >= recovered_ms:
            return
        # An earlier grace carries over only while no later window has closed: to reopen one
        # would let a report contradict the silence that was counted.
        if self.now_ms >= self.graced_before_ms:
            self.graced_after_ms = self.now_ms
        # Visitors assigned after the recovery have their whole window, and need no grace.
        self.graced_before_ms = recovered_ms + min(grace_ms, window_ms)
        self.grace_end_ms = recovered_ms + grace_ms
