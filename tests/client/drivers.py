"""Each client behind one interface, for the shared scenarios. Answers are plain dictionaries.

`assign` takes pairs of a visitor's id and the call's keyword arguments, to be made at once.
"""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

from allocator.client import AsyncClient, Client


class Threads:
    protocol, role, rate = "grpc", "router", None
    kind = Client

    def connect(self, addresses, **options):
        self._drops, self._exposures = [], []
        options |= {"on_drop": self._drops.append, "on_exposure": self._exposures.append}
        self._client = self.kind(",".join(addresses), **options)

    def assign(self, program_id, visitors):
        with ThreadPoolExecutor(32) as pool:
            got = pool.map(lambda v: self._client.assign(program_id, v[0], **v[1]), visitors)
        return [each._asdict() for each in got]

    def report(self, program_id, outcomes):
        for outcome in outcomes:
            self._client.report(program_id, **outcome)

    def track(self, events):
        for event in events:
            self._client.track(**event)

    def flush(self, seconds):
        return self._client.flush(seconds)

    def close(self, seconds):
        self._client.close(seconds)

    def take_drops(self):
        drops = [self._drops.pop(0) for _ in self._drops[:]]
        return [f"{each.event.name}: {each.cause}" if each.event else each.cause for each in drops]

    def take_exposures(self):
        return [list(self._exposures.pop(0)) for _ in self._exposures[:]]


class Asyncio(Threads):
    kind = AsyncClient

    def assign(self, program_id, visitors):
        async def together():
            calls = (self._client.assign(program_id, v, **options) for v, options in visitors)
            return await asyncio.gather(*calls)

        return [each._asdict() for each in asyncio.run(together())]

    def flush(self, seconds):
        return asyncio.run(self._client.flush(seconds))

    def close(self, seconds):
        asyncio.run(self._client.close(seconds))


class TypeScript:
    """`obey` takes a line to clients/typescript/test/driver.js, and brings back its answer."""

    protocol = "http"

    def __init__(self, obey, role="router", rate=None):
        self._obey, self.role, self.rate = obey, role, rate

    def connect(self, addresses, **options):
        self._send("connect", ",".join(f"http://{each}" for each in addresses), options)

    def assign(self, program_id, visitors):
        return self._send("assign", program_id, visitors)

    def report(self, program_id, outcomes):
        self._send("report", program_id, outcomes)

    def track(self, events):
        self._send("track", events)

    def flush(self, seconds):
        return self._send("flush", seconds)

    def close(self, seconds):
        self._send("close", seconds)

    def take_drops(self):
        return self._send("takeDrops")

    def take_exposures(self):
        return self._send("takeExposures")

    def _send(self, *command):
        return json.loads(self._obey(json.dumps(command).replace(": NaN", ': "NaN"')))
