"""Each client behind one interface, for the shared scenarios. Answers are plain dictionaries."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

from allocator.client import AsyncClient, Client


class Threads:
    protocol, role, rate = "grpc", "router", None
    kind = Client

    def connect(self, addresses, **options):
        self._drops = []
        self._client = self.kind(",".join(addresses), on_drop=self._drops.append, **options)

    def assign(self, program_id, visitor_ids, default):
        with ThreadPoolExecutor(32) as pool:
            got = pool.map(
                lambda v: self._client.assign(program_id, v, default=default), visitor_ids
            )
        return [each._asdict() for each in got]

    def report(self, program_id, outcomes):
        for outcome in outcomes:
            self._client.report(program_id, **outcome)

    def flush(self, seconds):
        return self._client.flush(seconds)

    def close(self, seconds):
        self._client.close(seconds)

    def take_drops(self):
        return [self._drops.pop(0).cause for _ in self._drops[:]]


class Asyncio(Threads):
    kind = AsyncClient

    def assign(self, program_id, visitor_ids, default):
        async def together():
            calls = (self._client.assign(program_id, v, default=default) for v in visitor_ids)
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

    def assign(self, program_id, visitor_ids, default):
        return self._send("assign", program_id, visitor_ids, default)

    def report(self, program_id, outcomes):
        self._send("report", program_id, outcomes)

    def flush(self, seconds):
        return self._send("flush", seconds)

    def close(self, seconds):
        self._send("close", seconds)

    def take_drops(self):
        return self._send("takeDrops")

    def _send(self, *command):
        return json.loads(self._obey(json.dumps(command).replace(": NaN", ': "NaN"')))
