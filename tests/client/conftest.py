import shutil
from contextlib import ExitStack, closing

import pytest

from tests.client.shop import PROGRAM
from tests.client.typescript import PACKAGE, static_site
from tests.client.wire import Wire, proxy_answers
from tests.harness import Server


@pytest.fixture
def service(server):
    server.send("CreateProgram", program=PROGRAM)
    return server


@pytest.fixture
def drops():
    return []


@pytest.fixture
def wire():
    """Makes a `Wire`, and closes it after the test."""
    with ExitStack() as stack:
        yield lambda *given, **more: stack.enter_context(closing(Wire(*given, **more)))


@pytest.fixture(scope="session")
def answers():
    if not (nginx := shutil.which("nginx") or shutil.which("/usr/sbin/nginx")):
        pytest.skip("nginx is not installed")
    with proxy_answers(nginx) as sockets:
        yield sockets


@pytest.fixture(scope="module")
def origin():
    """Where a browser finds clients/typescript."""
    with static_site(PACKAGE) as url:
        yield url


@pytest.fixture(scope="module")
def keyed(tmp_path_factory, origin):
    """One server for a module's tests. It requires keys, and allows pages from `origin`."""
    url = f"sqlite:///{tmp_path_factory.mktemp('keyed')}/allocator.db"
    with closing(Server(url, allow_origin=[origin])) as server:
        server.metadata = [("authorization", f"Bearer {server.create_key('admin', 'admin')}")]
        yield server
