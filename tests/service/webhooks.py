"""What the tests of webhooks share."""

from contextlib import closing

from tests.harness import Server

NEWS = ["NOTICE_KIND_DISCOVERY", "NOTICE_KIND_PROMOTION", "NOTICE_KIND_TEST_ENDED"]
OWN = {"program_id": "p", "webhook_id": "w"}


def serve(database_url, clock=None):
    return closing(Server(database_url, clock, allow_webhook_network=["127.0.0.1"]))


def hook(server, url, webhook_id="w", kinds=NEWS, **more):
    webhook = {"webhook_id": webhook_id, "url": url, "kinds": kinds} | more
    return server.call("CreateWebhook", program_id="p", webhook=webhook)


def status(server):
    return server.send("ListWebhooks", program_id="p").webhooks[0].status


def collected(server):
    now = status(server)
    return now.waiting + now.delivered


def discover(server, *candidate_ids):
    for candidate_id in candidate_ids:
        server.submit([candidate_id])
        server.play(candidate_id, [1, 1, 1, 1])
    server.maintain()


def field(bodies, name):
    return [body["data"].get(name) for body in bodies]
