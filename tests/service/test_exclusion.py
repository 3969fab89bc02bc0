"""Programs in one exclusion group never share a visitor, whoever joins or leaves."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing

from scipy.stats import binomtest

from allocator.store.ledger import StoredLedger
from allocator.v1.router_service_pb2 import ASSIGNMENT_REASON_EXCLUDED_BY_GROUP
from tests.harness import SEARCH, Server, refused

TEST = {"variants": [{"candidate_id": "b", "payload": "b"}]}
OLD, NEW = ([f"{name}{n}" for n in range(600)] for name in ("old", "new"))


def join(api, program_id, group="home"):
    api.create(program_id, ab_test=TEST, exclusion_group=group)


def enrolled(api, program_id, visitors):
    answers = zip(visitors, api.assign_all(visitors, program_id), strict=True)
    return {visitor: each.assignment_id for visitor, each in answers if each.assignment_id}


def is_share(found, visitors, share):
    return binomtest(len(found), len(visitors), share).pvalue > 1e-7


def test_programs_divide_new_visitors_evenly_and_one_that_joins_moves_nobody(api):
    join(api, "a")
    join(api, "b")
    join(api, "apart", "checkout")
    a, b = enrolled(api, "a", OLD), enrolled(api, "b", OLD)
    assert sorted([*a, *b]) == sorted(OLD) == sorted(enrolled(api, "apart", OLD))
    assert is_share(a, OLD, 1 / 2)
    assert api.assign_all([*b], "a")[0].reason == ASSIGNMENT_REASON_EXCLUDED_BY_GROUP

    join(api, "c")
    assert [enrolled(api, each, OLD) for each in "cba"] == [{}, b, a]
    thirds = [enrolled(api, each, NEW) for each in "cba"]
    assert sorted(visitor for each in thirds for visitor in each) == sorted(NEW)
    assert all(is_share(each, NEW, 1 / 3) for each in thirds)


def test_a_program_keeps_the_visitors_that_it_had_before_it_joined(server):
    join(server, "a")
    join(server, "late", "")
    assert len(enrolled(server, "late", OLD)) == len(OLD)
    server.send("UpdateProgram", program={"program_id": "late", "exclusion_group": "home"})
    assert enrolled(server, "a", OLD) == {}
    assert is_share(enrolled(server, "a", NEW), NEW, 1 / 2)


def test_a_program_hands_over_its_visitors_when_it_ends_and_not_when_it_pauses(server):
    for program_id in ("stays", "archived", "ended", "left"):
        join(server, program_id)
    own, *_ = (enrolled(server, each, OLD) for each in ("stays", "archived", "ended", "left"))
    server.send("PauseProgram", program_id="archived")
    assert enrolled(server, "stays", OLD) == own
    server.send("ArchiveProgram", program_id="archived")
    server.send("WithdrawCandidate", program_id="ended", candidate_id="b")
    server.send("UpdateProgram", program={"program_id": "left"}, update_mask="exclusionGroup")
    everyone = enrolled(server, "stays", OLD)
    assert (len(everyone), own.items() <= everyone.items()) == (len(OLD), True)


def test_a_search_enrols_its_own_visitors_again(server):
    server.create(candidates=["x", "y"], exclusion_group="home")
    first = enrolled(server, "p", OLD[:30])
    join(server, "other")
    server.send("WithdrawCandidate", program_id="p", candidate_id="x")
    server.report(OLD[0], 1)
    server.advance(3600)
    assert enrolled(server, "other", OLD[:30]) == {}
    assert enrolled(server, "p", OLD[:30]).keys() == first.keys() == set(OLD[:30])


def test_a_program_waits_to_join_until_the_batches_in_flight_are_committed(
    postgres_url, monkeypatch
):
    """Otherwise the newcomer could not see them, and would enrol half of their visitors too."""
    in_flight, proceed, write = threading.Event(), threading.Event(), StoredLedger.write

    def write_slowly(ledger, changes, now_ms):
        if changes.assigned and not in_flight.is_set():
            in_flight.set()
            proceed.wait(10)
        write(ledger, changes, now_ms)

    def join_and_enrol():
        join(api, "b")
        return enrolled(api, "b", OLD)

    with closing(Server(postgres_url, http_listen="off")) as api, ThreadPoolExecutor(2) as threads:
        join(api, "a")
        monkeypatch.setattr(StoredLedger, "write", write_slowly)
        first = threads.submit(enrolled, api, "a", OLD)
        assert in_flight.wait(10)
        second = threads.submit(join_and_enrol)
        wait([second], timeout=0.5)
        proceed.set()
        assert (len(first.result()), second.result()) == (len(OLD), {})


def test_no_visitor_is_shared_while_two_servers_add_resize_and_archive_every_kind(api):
    patient = SEARCH | {"fixed_sample": {"size": 500}, "horizon": 500}
    kinds = [{"ab_test": TEST}, {"autopilot": {}}, {"search": patient}]
    chance, places, owners = random.Random(0), {}, {}

    def change(step):
        kind = kinds[step % len(kinds)]
        api.create(f"p{step}", [] if "ab_test" in kind else ["x"], exclusion_group="home", **kind)
        for program_id in places:
            program = {"program_id": program_id, "traffic_share": chance.choice([0.2, 0.6, 1])}
            api.send("UpdateProgram", program=program)

    with closing(Server(api.database_url, api.clock, http_listen="off")) as other:
        for step in range(7):
            visitors = OLD[: 60 * (step + 1)]
            with ThreadPoolExecutor(8) as threads:
                changed = threads.submit(change, step)
                racing = [(p, threads.submit(enrolled, other, p, visitors)) for p in places]
                changed.result()
                asked = [*places, f"p{step}"]
                racing += [(p, threads.submit(enrolled, api, p, visitors)) for p in asked]
            for program_id, found in racing:
                before = dict(places.setdefault(program_id, {}))
                places[program_id] |= found.result()
                assert before.items() <= places[program_id].items()
                assert all(owners.setdefault(v, program_id) == program_id for v in found.result())
            assert all(enrolled(other, p, [*own]) == own for p, own in places.items())
            if step >= 3:
                api.send("ArchiveProgram", program_id=(oldest := min(places)))
                for visitor in places.pop(oldest):
                    del owners[visitor]
    assert all(places.values())


def test_a_full_group_or_a_bad_name_is_refused(server, monkeypatch):
    monkeypatch.setattr("allocator.limits.GROUP_PROGRAMS", 1)
    join(server, "a")
    with refused("FAILED_PRECONDITION", "'home' is at its limit"):
        join(server, "b")
    with refused("INVALID_ARGUMENT", "exclusion_group must be"):
        join(server, "b", "home page")
    join(server, "b", "other")
