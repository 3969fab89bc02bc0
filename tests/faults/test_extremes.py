"""Counts beyond 32 bits, and time zones."""

import json
import time
from contextlib import closing

import pytest

from tests.harness import Server
from tests.store.databases import sql, verified

FAR = 2**31 - 2


def edit_state(url, edit):
    state = json.loads(sql(url, "SELECT progress FROM states")[0][0])
    edit(state)
    sql(url, "UPDATE states SET progress = :text", text=json.dumps(state))


def test_counts_pass_32_bits(database_url):
    """The state is wound forward, as if that many had come and gone."""

    def wind_forward(state):
        run = state["runs"]["1"]
        for name in ("assigned", "resolved"):
            run[name] += FAR
        run["assigned_by_arm"] = [count + FAR // 2 for count in run["assigned_by_arm"]]
        (member,) = run["members"].values()
        # A packed member starts with its visitors in each arm, and then those resolved.
        for index, more in enumerate((FAR // 2, FAR // 2, FAR)):
            member[index] += more
        for name in ("visitors", "outcomes", "decisions", "submitted"):
            state["counts"][name] = state["counts"].get(name, 0) + FAR

    def wind_log_back(state):
        for name in ("decisions", "submitted"):
            state["counts"][name] -= FAR

    with closing(Server(database_url, http_listen="off", retention_days=0)) as server:
        lift = {"prior": {"lift": {"spread": 1}}, "target": {"lift": 0}}
        server.create(candidates=["a"], search=lift)
        server.play("first", [0])
        edit_state(database_url, wind_forward)
        server.play("silent", [0, 0, 0])
        shown = server.assign("v")["assignment_id"]
        assert shown.startswith(f"1-{FAR + 4}-")
        assert server.report("", 0, assignment_id=shown) == "RECORDED"
        server.submit(["b", "c"])
        for name in "abc":
            server.call("WithdrawCandidate", program_id="p", candidate_id=name)

        assert (server.status().visitors, server.status().outcomes) == (FAR + 5, FAR + 5)
        first = server.send("ListDecisions", program_id="p", page_size=2)
        rest = server.send("ListDecisions", program_id="p", page_token=first.next_page_token)
        log = [*first.decisions, *rest.decisions]
        assert [each.sequence for each in log] == [FAR + 1, FAR + 2, FAR + 3]
        assert log[0].visitors == FAR + 5
        server.advance(3600)

    # The visitors that were skipped have been pruned, but the log may have no gap.
    edit_state(database_url, wind_log_back)
    sql(database_url, f"UPDATE decisions SET sequence = sequence - {FAR}")
    assert verified(database_url).pruned_decisions == 1


@pytest.fixture
def far_from_utc():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "NPT-5:45")
        patch.setenv("PGTZ", "NPT-5:45")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.usefixtures("far_from_utc")
def test_times_are_utc_in_any_zone(api, cli):
    assert time.localtime().tm_gmtoff == 345 * 60
    assert api.create(candidates=["a", "b"])["create_time"] == "2027-01-15T08:00:00Z"
    api.play("v", [0])
    api.assign("silent")
    api.advance(3600)
    times = ["2027-01-15T08:00:00Z", "2027-01-15T09:00:00Z"]
    assert [each["decide_time"] for each in api.decisions()] == times
    assert [each["candidate_id"] for each in api.decisions(start_time=times[1])] == ["b"]
    assert times[1] in cli("decisions", "list", "p", "--csv", "--server", api.address).stdout
    api.create_key("ops", "admin")
    assert times[1] in cli("keys", "list", "--database", api.database_url).stdout
    assert verified(api.database_url).decisions == 2
