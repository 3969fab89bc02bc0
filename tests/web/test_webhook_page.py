"""Managing webhooks in the dashboard."""

import re
from contextlib import closing

import pytest
from standardwebhooks import Webhook

from tests.harness import Server
from tests.receiver import Receiver
from tests.web.filling import Forms, problem, send
from tests.web.reading import words

WEBHOOKS = "/programs/p/webhooks"


@pytest.fixture
def server(sqlite_url):
    with closing(Server(sqlite_url, allow_webhook_network=["127.0.0.1"])) as running:
        running.create(candidates=["winner"])
        yield running


def test_a_webhook_is_added_tried_edited_and_deleted(server, http):
    with Receiver() as receiver:
        page = send(
            http, http.get(WEBHOOKS), "Add the webhook", {"webhook_id": "chat", "url": receiver.url}
        )
        secret = re.search(r'id="secret">(.*?)<', page.text)[1]
        page = send(http, page, "Send a test to chat")
        assert "which accepted it" in words(page)
        assert secret not in page.text
        assert "/hook" not in page.text
        [post] = receiver.posts
        assert "text" in Webhook(secret).verify(post.body, post.headers)

        receiver.status = 500
        assert "500" in problem(send(http, page, "Send a test to chat"))[1]
        receiver.status = 200

        editing = http.get(WEBHOOKS, params={"id": "chat"})
        page = send(http, editing, "Save", {"format": "json", "kinds": ["discovery"]})
        assert "as JSON. Discoveries." in words(page)
        [stored] = server.call("ListWebhooks", program_id="p")["webhooks"]
        assert (stored["url"], stored["kinds"]) == (receiver.url, ["NOTICE_KIND_DISCOVERY"])

        assert "Deleted chat" in words(send(http, page, "Delete chat"))
        assert server.call("ListWebhooks", program_id="p")["webhooks"] == []


def test_a_refused_webhook_keeps_what_was_typed(server, http):
    page, good = http.get(WEBHOOKS), {"webhook_id": "chat", "url": "http://127.0.0.1/hook"}
    for name, typed in (("webhook_id", "two words"), ("url", "hooks.example/x")):
        refused = send(http, page, "Add the webhook", good | {name: typed, "format": "json"})
        assert (refused.status_code, problem(refused)[0]) == (400, name)
        assert Forms(refused).values.items() >= {name: typed, "format": "json"}.items()
    assert "at least one" in problem(send(http, page, "Add the webhook", good | {"kinds": []}))[1]
    assert server.call("ListWebhooks", program_id="p")["webhooks"] == []
