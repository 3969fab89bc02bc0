"""Each client behind one interface, for the shared scenarios. Answers are plain dictionaries."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from allocator.client import AsyncClient, Client


class Threads:
    protocol = "grpc"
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
