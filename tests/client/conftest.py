import shutil
from contextlib import ExitStack, closing

import pytest

from tests.client.shop import PROGRAM
from tests.client.wire import Wire, proxy_answers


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
