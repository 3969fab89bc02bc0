"""Routers that retry until they are answered, and remember what was acknowledged."""

import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from tests.harness import eventually
from tests.store.databases import sql, verified

PROGRAMS = ("search", "test")
_BATCH = 20
_MOST_BATCHES = 2000


def create_programs(api):
    api.create("search", [f"c{index}" for index in range(2000)], {"max_running": 4})
    api.create("test", ab_test={"variants": [{"candidate_id": "b"}], "alpha": 1e-12})


def is_ready(server):
    """Both probes must agree, or this gives None."""
    request = health_pb2.HealthCheckRequest()
    reply = health_pb2_grpc.HealthStub(server.channel).Check(request, timeout=30)
    with closing(HTTPConnection(server.http_url.removeprefix("http://"), timeout=30)) as http:
        http.request("GET", "/readyz")
        status = http.getresponse().status
    return {(reply.SERVING, 200): True, (reply.NOT_SERVING, 503): False}.get((reply.status, status))


def _log(api):
    log, token = [], ""
    while True:
        page = api.send("ListDecisions", program_id="search", page_size=1000, page_token=token)
        log += page.decisions
        if not (token := page.next_page_token):
            return log


class Load:
    """Threads of routers. With `same_visitors`, all of them ask about the same visitors."""

    def __init__(self, *apis, same_visitors=False):
        self.apis = apis
        self.assigned, self.reported = {}, {}
        self.recorded, self.errors = Counter(), Counter()
        self.batches = 0
        self._same_visitors = same_visitors
        self._logs_seen = []
        self._stopping, self._lock = threading.Event(), threading.Lock()

    def __enter__(self):
        self._pool = ThreadPoolExecutor(4)
        self._routers = [self._pool.submit(self._route, number) for number in range(4)]
        return self

    def __exit__(self, kind, *_):
        if kind:
            self.apis = ()
        self._stopping.set()
        self._pool.shutdown()
        for router in () if kind else self._routers:
            router.result()

    def wait(self, batches=10):
        """Until this many more batches are acknowledged."""
        goal = self.batches + batches
        eventually(lambda: self.batches >= goal or any(each.done() for each in self._routers), 60)

    def read_log(self):
        self._logs_seen.append(_log(self.apis[0]))

    def check(self, api, url):
        """All that was acknowledged is there, once, and nothing that was told has changed."""
        for program_id in PROGRAMS:
            sent = [
                {"assignment_id": assignment_id, "value": self.reported[key]}
                for key, assignment_id in self.assigned.items()
                if key[0] == program_id
            ]
            assert len({each["assignment_id"] for each in sent}) == len(sent) > 0
            assert api.status(program_id).outcomes == len(sent)
            for start in range(0, len(sent), 2000):
                outcomes = sent[start : start + 2000]
                reply = api.call("BatchReportOutcomes", program_id=program_id, outcomes=outcomes)
                assert set(reply["results"]) == {"OUTCOME_RESULT_DUPLICATE"}
        assert max(self.recorded.values()) == 1
        twice = "SELECT visitor FROM assignments GROUP BY program, visitor HAVING COUNT(*) > 1"
        assert sql(url, twice) == []

        log = _log(api)
        assert len({each.candidate_id for each in log}) == len(log) > 0
        assert all(log[: len(seen)] == seen for seen in self._logs_seen)
        assert verified(url).outcomes == len(self.reported)

    def _route(self, number):
        name = "all" if self._same_visitors else number
        for batch in range(_MOST_BATCHES):
            if self._stopping.is_set():
                return
            program_id = PROGRAMS[batch % 3 // 2]
            visitors = [f"{name}-{batch}-{index}" for index in range(_BATCH)]
            answers = self._retry(number, "assign_all", visitors, program_id)
            values = {}
            for visitor, answer in zip(visitors, answers, strict=True):
                if shown := answer.assignment_id:
                    assert self.assigned.setdefault((program_id, visitor), shown) == shown
                    values[visitor] = random.Random(visitor).randrange(2)
            results = self._retry(number, "report_all", values, program_id)
            with self._lock:
                for (visitor, value), result in zip(values.items(), results, strict=True):
                    assert result in ("RECORDED", "DUPLICATE")
                    self.reported[program_id, visitor] = value
                    self.recorded[program_id, visitor] += result == "RECORDED"
                self.batches += 1

    def _retry(self, number, method, *arguments):
        for _ in range(3000):
            apis = self.apis
            try:
                return getattr(apis[number % len(apis)], method)(*arguments)
            except grpc.RpcError as error:
                with self._lock:
                    self.errors[error.code().name] += 1
                time.sleep(0.02)
        raise TimeoutError(self.errors)
