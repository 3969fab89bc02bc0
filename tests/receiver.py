"""A webhook's receiver, on loopback."""

import json
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from tests.harness import eventually


class Post(NamedTuple):
    path: str
    headers: dict
    body: bytes
    status: int


class Receiver(ThreadingHTTPServer):
    """It answers with `status`, and not before `may_answer` is set. Use it in a `with` block."""

    def __init__(self, tls_cert=None, tls_key=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls_cert:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(tls_cert, tls_key)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url = f"http{'s' if tls_cert else ''}://127.0.0.1:{self.server_port}/hook"
        self.posts, self.status = [], 200
        self.may_answer = threading.Event()
        self.may_answer.set()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    @property
    def bodies(self):
        """Those of the posts that it accepted."""
        return [json.loads(post.body) for post in self.posts if post.status == 200]

    def wait_for(self, count):
        eventually(lambda: len(self.bodies) >= count)
        return self.bodies

    def handle_error(self, request, client_address):
        """A sender may hang up before its answer."""

    def server_close(self):
        self.may_answer.set()
        self.shutdown()
        super().server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        receiver, body = self.server, self.rfile.read(int(self.headers["content-length"]))
        headers = {name.lower(): value for name, value in self.headers.items()}
        receiver.posts.append(post := Post(self.path, headers, body, receiver.status))
        receiver.may_answer.wait()
        self.send_response(post.status)
        self.send_header("location", f"{receiver.url}/moved")
        self.end_headers()

    def log_message(self, *arguments):
        pass
