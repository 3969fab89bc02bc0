"""The SDK inside the processes that routers really are."""

import asyncio
import threading

import pytest

from allocator.client import AsyncClient, Client
from tests.client.shop import PATIENCE_SECONDS, counts, run_python
from tests.harness import eventually

CHILDREN = """
import multiprocessing, sys
from allocator.client import Client

def work(client, visitors):
    for visitor in visitors:
        client.report("shop", visitor)

if __name__ == "__main__":
    context = multiprocessing.get_context(sys.argv[2])
    client = Client(sys.argv[1], timeout_seconds=60)
    if sys.argv[3] == "used":
        assert client.assign("shop", 0).assignment_id
    child = context.Process(target=work, args=(client, range(20)))
    child.start()
    child.join()
    pool = context.Pool(1)
    pool.starmap(work, [(client, [visitor]) for visitor in range(20, 30)], chunksize=1)
    pool.close()
    pool.join()
"""


@pytest.mark.parametrize(
    ("method", "parent"), [("fork", "idle"), ("fork", "used"), ("forkserver", "used")]
)
def test_multiprocessing_children_deliver_before_they_end(service, tmp_path, method, parent):
    service.assign_all(map(str, range(30)), "shop")
    (tmp_path / "router.py").write_text(CHILDREN)
    run_python(tmp_path / "router.py", service.address, method, parent)
    assert counts(service) == (30, 30)


def test_a_forked_worker_and_an_unclosed_client_deliver_without_heavy_imports(service):
    source = """
import os, sys
from allocator.client import Client

client = Client(sys.argv[1], timeout_seconds=60)
child = os.fork()
if child:
    os.wait()
client.assign("shop", child)
client.report("shop", child)
del client
print(sorted({"numpy", "pydantic", "sqlalchemy", "sqlite3"} & set(sys.modules)))
"""
    assert run_python(source, service.address) == "[]\n[]\n"
    assert counts(service) == (2, 2)


GREENLETS = """
import sys
from gevent import monkey
if sys.argv[3] == "before":
    monkey.patch_all()
from allocator.client import Client
stuck = Client(sys.argv[2], timeout_seconds=0.3)
client = Client(sys.argv[1], timeout_seconds=60)
if sys.argv[3] == "after":
    monkey.patch_all()
import gevent

def visit(visitor):
    client.assign("shop", visitor)
    client.report("shop", visitor)

# Were the process frozen by this call, for its ten seconds, the timeout would be due first.
with gevent.Timeout(8):
    stuck.report("shop", "ada")
    gevent.joinall([gevent.spawn(visit, visitor) for visitor in range(50)], raise_error=True)
    print(stuck.assign("shop", "ada").reason, client.flush(60), stuck.flush(0))
    stuck.close(0)
    gevent.sleep(0.01)
visit("last")
"""


@pytest.mark.parametrize("patched", ["before", "after"])
def test_under_gevent_a_silent_server_holds_up_no_other_greenlet(service, wire, patched):
    silent = wire(service.address)
    silent.turn("silent")
    printed = run_python(GREENLETS, service.address, silent.address, patched)
    assert (printed, counts(service)) == ("fallback True False\n", (51, 51))


@pytest.mark.parametrize("kind", [Client, AsyncClient])
@pytest.mark.parametrize("cause", ["unknown_assignment", "buffer_full", "closed"])
def test_on_drop_may_flush_and_close(service, wire, drops, kind, cause):
    def wait(result):
        return asyncio.run(result) if kind is AsyncClient else result

    def on_drop(drop):
        wait(client.flush(3600))
        wait(client.close(3600 if cause == "unknown_assignment" else 0))
        drops.append(drop.cause)

    def route():
        for visitor in range(3 if cause == "buffer_full" else 2):
            client.report("shop", visitor)
        if cause == "closed":
            wait(client.close(0))

    network = wire(service.address)
    network.turn("healthy" if cause == "unknown_assignment" else "dead")
    client = kind(network.address, max_buffered_outcomes=2, on_drop=on_drop)
    threading.Thread(target=route, daemon=True).start()
    eventually(lambda: len(drops) == (3 if cause == "buffer_full" else 2))
    assert cause in drops
    assert client._closed.wait(PATIENCE_SECONDS)
