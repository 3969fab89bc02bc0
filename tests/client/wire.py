"""The network between a client and a real server, and the ways in which it goes wrong."""

import select
import socket
import subprocess
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.harness import eventually

_ANSWERS = {str(status): f"return {status};" for status in (400, 401, 403, 404, 502, 503)} | {
    "200": 'default_type text/html; return 200 "<h1>Back soon</h1>";',
    "unimplemented": (
        "add_header content-type application/grpc; add_header grpc-status 12; return 204;"
    ),
}


@contextmanager
def proxy_answers(nginx):
    """An nginx with no server behind it. It yields a socket for each protocol and answer."""
    with TemporaryDirectory() as folder:
        protocols = {"grpc": "http2", "http": ""}
        sockets = {p: {a: f"{folder}/{p}-{a}" for a in _ANSWERS} for p in protocols}
        # A browser may read these answers, so that the client itself has to judge them.
        cors = "".join(
            f"add_header access-control-allow-{name} '{value}' always;"
            for name, value in [("origin", "*"), ("headers", "authorization, content-type")]
        )
        servers = "".join(
            f"server {{ listen unix:{sockets[protocol][name]} {flag}; location / {{ {cors} "
            f"if ($request_method = OPTIONS) {{ return 204; }} {answer} }} }}"
            for protocol, flag in protocols.items()
            for name, answer in _ANSWERS.items()
        )
        kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
        paths = "".join(f"{kind}_temp_path {folder};" for kind in kinds)
        Path(folder, "nginx.conf").write_text(
            f"daemon off; master_process off; pid {folder}/pid; events {{}} "
            f"http {{ access_log off; {paths} {servers} }}"
        )
        command = [nginx, "-e", f"{folder}/errors", "-c", f"{folder}/nginx.conf"]
        with subprocess.Popen(command) as process:
            try:
                eventually(Path(folder, "pid").exists)
                yield sockets
            finally:
                process.kill()


class Wire:
    """A TCP relay on loopback. `turn` puts it in one of these states:

    healthy   It passes bytes both ways.
    silent    It keeps its connections and accepts more, but passes nothing, like a frozen host.
    mute      It passes requests, and loses their replies.
    dead      It closes each connection.
    Any key of `answers`, such as "404": it leads to a proxy that gives that answer.
    """

    def __init__(self, upstream, answers=None, listen=("127.0.0.1", 0)):
        self.upstream = upstream
        """HOST:PORT, or the path of a Unix socket. New connections go there."""
        self.received = b""
        self._answers = answers or {}
        self._state = "healthy"
        self._connections = []
        self._frozen = set()
        self._listener = socket.create_server(listen)
        self.port = self._listener.getsockname()[1]
        self.address = f"{listen[0]}:{self.port}"
        threading.Thread(target=self._accept, daemon=True).start()

    def turn(self, state):
        assert state in ("healthy", "silent", "mute", "dead", *self._answers)
        self._state = state
        if state not in ("silent", "mute"):
            while self._connections:
                with suppress(OSError):
                    self._connections.pop().shutdown(socket.SHUT_RDWR)
        self.received = b""

    def freeze_connections(self):
        """Silence the connections that are open, as a balancer's do when one server freezes."""
        self._frozen = set(self._connections)

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.turn("dead")

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                self._connections.append(near)
                threading.Thread(target=self._carry, args=[near], daemon=True).start()

    def _carry(self, near):
        with near, suppress(OSError):
            if self._state == "dead":
                return
            with _connect(self._answers.get(self._state, self.upstream)) as far:
                near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while True:
                    for source in select.select([near, far], [], [])[0]:
                        if not (data := source.recv(1 << 16)):
                            return
                        if self._state == "silent" or near in self._frozen:
                            continue
                        if source is near:
                            self.received += data
                            far.sendall(data)
                        elif self._state != "mute":
                            near.sendall(data)


def _connect(address):
    is_path = address.startswith("/")
    far = socket.socket(socket.AF_UNIX if is_path else socket.AF_INET)
    host, _, port = address.rpartition(":")
    try:
        far.connect(address if is_path else (host, int(port)))
    except OSError:
        far.close()
        raise
    if not is_path:
        far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return far
