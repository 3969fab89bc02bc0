"""A pretend site with one button, and a crowd of synthetic visitors.

It reaches the service only through `experiment.py`: the Python code from a program's Set-up page,
saved in this folder.
"""

import html
import os
import random
import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import experiment

CROWD = 3000

# What the service has to find out. Every other button converts 17% of its visitors.
TRUE_RATES = {"Sign up": 0.2, "Start free, no card needed": 0.45}


def visit(visitor_id: str) -> bool:
    """One synthetic visitor sees the button, and may sign up."""
    button = experiment.what_to_show(visitor_id)
    signs_up = random.random() < TRUE_RATES.get(button, 0.17)
    if signs_up:
        experiment.converted(visitor_id)
    return signs_up


class Page(BaseHTTPRequestHandler):
    """The same button, for a person with a browser."""

    def do_GET(self) -> None:
        if self.path.partition("?")[0] != "/":
            self.send_error(404)
            return
        button = experiment.what_to_show("the-reader", page_url=self.path)
        page = f"<!doctype html><title>Shop</title><button>{html.escape(str(button))}</button>"
        self.send_response(200)
        self.send_header("content-type", "text/html; charset=utf-8")
        self.end_headers()
        self.wfile.write(page.encode())

    def log_message(self, *_: object) -> None:
        """The terminal is kept for the crowds."""


def main() -> None:
    site = ThreadingHTTPServer(("127.0.0.1", int(os.environ.get("PORT", "8000"))), Page)
    threading.Thread(target=site.serve_forever, daemon=True).start()
    print(f"The site is at http://127.0.0.1:{site.server_port}/")
    print(f"Press Enter to send it {CROWD:,} visitors, or Ctrl-D to stop.", flush=True)
    with experiment.client, ThreadPoolExecutor(50) as crowd:
        for _ in sys.stdin:
            sign_ups = sum(crowd.map(visit, (str(uuid.uuid4()) for _ in range(CROWD))))
            experiment.client.flush()
            print(f"{sign_ups:,} of {CROWD:,} visitors signed up.", flush=True)


if __name__ == "__main__":
    main()
