"""A bounded resource that no single key or program can use up."""

from allocator.errors import ResourceExhausted


class Shares:
    """Counts what each holder has taken. Only the event loop uses it.

    A holder may have at most half of what the others have left. So one alone can take half of the
    limit, a second a quarter, and there is always room for a newcomer who needs little.
    """

    def __init__(self, limit: int, what: str) -> None:
        self._limit = limit
        self._what = what
        self._held: dict[str, int] = {}
        self.total = 0

    def held(self, holder: str) -> int:
        return self._held.get(holder, 0)

    def take(self, holder: str, amount: int = 1) -> int:
        """Count this much more and return it, or refuse the request if there is no room."""
        held = self._held.get(holder, 0) + amount
        if amount:
            if held + self.total + amount > self._limit:
                raise ResourceExhausted(
                    f"the server is overloaded, with too many {self._what}; retry after a pause"
                )
            self._held[holder] = held
            self.total += amount
        return amount

    def give_back(self, holder: str, amount: int = 1) -> None:
        self.total -= amount
        if held := self._held.pop(holder, 0) - amount:
            self._held[holder] = held
