"""Real headlines' lifts through an autopilot, on a server that is killed midway."""

import csv
import signal
import time
from contextlib import closing

import numpy as np
from standardwebhooks import Webhook

from allocator.store.schema import open_database
from allocator.store.verification import verify
from tests.harness import ServerProcess, eventually
from tests.receiver import Receiver

OPTIONS = "--allow-webhook-network", "127.0.0.1", "--grace-seconds", 1
WAVE = 2000


def headline_ratios(folder):
    """Each headline's click rate over that of the first in its test."""
    controls, ratios = {}, []
    with (folder / "upworthy.csv").open(encoding="utf-8-sig", newline="") as file:
        for row in csv.DictReader(file):
            rate = int(row["clicks"]) / int(row["impressions"])
            if controls.get(row["test_id"]):
                ratios.append(rate / controls[row["test_id"]])
            controls.setdefault(row["test_id"], rate)
    return np.array(ratios)


def replay(url, ratios, visitors, baseline):
    """The reported gain, and the true one. Only conversions are reported."""
    rng, served, gained = np.random.default_rng(0), 0, 0.0
    truths = {f"h{index}": ratio for index, ratio in enumerate(ratios.tolist())}
    with Receiver() as receiver:
        server = ServerProcess(url, *OPTIONS)
        try:
            server.create(candidates=list(truths), autopilot={}, outcome_window="1.5s")
            hook = {"webhook_id": "w", "url": receiver.url, "kinds": ["NOTICE_KIND_PROMOTION"]}
            secret = server.call("CreateWebhook", program_id="p", webhook=hook)["secret"]
            for first in range(0, visitors, WAVE):
                ids = [f"v{first + index}" for index in range(WAVE)]
                shown = server.assign_all(ids)
                if first == visitors // WAVE // 2 * WAVE:
                    server.stop(signal.SIGKILL)
                    server.close()
                    server = ServerProcess(url, *OPTIONS)
                means = np.array([truths.get(each.candidate_id, 1) for each in shown])
                means = np.minimum(means, 1 / baseline)
                counted = np.array([each.candidate_id != "holdout" for each in shown])
                served, gained = served + counted.sum(), gained + means[counted].sum()
                hits = np.flatnonzero(rng.random(WAVE) < baseline * means)
                assert set(server.report_all({ids[index]: 1 for index in hits})) <= {"RECORDED"}
                time.sleep(0.01)
            eventually(lambda: not server.status().unresolved_visitors)
            gain = server.call("GetGain", program_id="p")
            champions = [each["candidate_id"] for each in gain["champions"]]
            assert champions[-1] == server.status().promoted_candidate_id
            assert truths[champions[-1]] > 1

            def heard():
                notices = {
                    e.headers["webhook-id"]: Webhook(secret).verify(e.body, e.headers)
                    for e in list(receiver.posts)
                }
                return [each["data"]["candidate_id"] for each in notices.values()]

            eventually(lambda: heard() == champions, seconds=40)
        finally:
            server.close()
    with closing(open_database(url)) as database:
        assert verify(database).differences == []
    assert int(gain["visitors"]) == served
    return gain, gained / served - 1


def test_the_gain_on_real_headlines_is_right_after_a_kill(sqlite_url, shared_data):
    ratios = np.random.default_rng(1).choice(headline_ratios(shared_data), 200)
    gain, truth = replay(sqlite_url, ratios, 80_000, 0.04)
    assert 0 < gain["lift_low"] < truth < gain["lift_high"]
