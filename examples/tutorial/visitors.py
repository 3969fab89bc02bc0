"""A pretend site: it routes synthetic visitors until the program has nothing left to show."""

import asyncio
import os
import random
import uuid

from allocator.client import AsyncClient

# What the service has to find out. Every other button converts at 4%.
TRUE_RATES = {"no-card": 0.11, "default": 0.05}

_dice: dict[str, random.Random] = {}


def signs_up(button: str) -> bool:
    dice = _dice.setdefault(button, random.Random(button))
    return dice.random() < TRUE_RATES.get(button, 0.04)


async def visit(client: AsyncClient) -> bool:
    """What a router does for each page view. Says whether the visitor was in an experiment."""
    visitor_id = str(uuid.uuid4())
    shown = await client.assign("signup", visitor_id, default={"label": "Sign up"})
    if shown.assignment_id:
        button = "default" if shown.control else shown.candidate_id
        client.report("signup", visitor_id, signs_up(button))
    return bool(shown.assignment_id)


async def main() -> None:
    total = 0
    address = os.environ.get("ALLOCATOR_SERVER", "127.0.0.1:50051")
    async with AsyncClient(address, timeout_seconds=10) as client:
        while enrolled := sum(await asyncio.gather(*(visit(client) for _ in range(100)))):
            total += enrolled
            await client.flush()
    print(f"{total:,} synthetic visitors took part")


if __name__ == "__main__":
    asyncio.run(main())
