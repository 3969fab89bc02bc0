"""Changing, refitting and archiving a program in the dashboard."""

import json

import pytest

from tests.web.filling import Forms, problem, send
from tests.web.reading import words

SETTINGS = "/programs/p/settings"


def stored(server):
    program = server.call("GetProgram", program_id="p")
    return {name: value for name, value in program.items() if name != "status"}


@pytest.mark.parametrize("default", ["Sign up", "42", " spaced ", "two\nlines", {"a": [1]}, None])
def test_a_form_that_is_saved_as_it_came_changes_nothing(server, http, default):
    server.create(default_payload=default, description="One\ntwo", traffic_share=1 / 3)
    before = stored(server)
    for button in ("Save", "Save the file"):
        assert "Nothing was changed" in words(send(http, http.get(SETTINGS), button))
    assert stored(server) == before


def test_fields_take_days_and_percents(server, http):
    server.create(default_payload={"label": "Sign up"}, new_visitors_only=True)
    typed = {
        "outcome_window": "2 days",
        "traffic_share": "40%",
        "search.target.above": "55%",
        "search.max_running": "",
        "default_payload": "Join",
        "new_visitors_only": [],
    }
    saved = send(http, http.get(SETTINGS), "Save", typed)
    program = server.send("GetProgram", program_id="p")
    assert program.outcome_window.seconds == 2 * 86_400
    assert (program.traffic_share, program.search.target.above) == (0.4, 0.55)
    assert not program.search.HasField("max_running")
    assert not program.new_visitors_only
    assert stored(server)["default_payload"] == {"label": "Join"}
    assert Forms(saved).values["outcome_window"] == "2 days"


def test_a_refused_edit_is_marked_and_keeps_all_that_was_typed(server, http):
    server.create()
    before, page = stored(server), http.get(SETTINGS)
    for name, typed, said in [
        ("traffic_share", "10", "10% or 1,000%"),
        ("traffic_share", "150%", "less than or equal to"),
        ("outcome_window", "10", "10 minutes, 10 hours or 10 days"),
        ("outcome_window", "400 days", "90 days"),
        ("search.max_running", "1.5", "integer"),
        ("preview_url", "javascript:alert(1)", "whole address"),
        ("default_payload", '{"a": }', "JSON"),
    ]:
        refused = send(http, page, "Save", {name: typed, "description": "<kept>"})
        assert (refused.status_code, problem(refused)[0]) == (400, name)
        assert said in problem(refused)[1]
        assert Forms(refused).values.items() >= {name: typed, "description": "<kept>"}.items()
    assert stored(server) == before
    send(http, refused, "Save", {"default_payload": "default"})
    assert stored(server)["description"] == "<kept>"


def test_a_confirmations_bare_share_is_questioned(server, http):
    server.create(candidates=["winner"])
    server.play("v", [1] * 4)
    page = http.get("/programs/p/candidate?id=winner")
    for name in ("traffic_share", "alpha"):
        assert "10% or 1,000%" in problem(send(http, page, "Start confirmation", {name: "10"}))[1]


@pytest.mark.parametrize("button", ["Save", "Save the file"])
def test_an_old_page_does_not_undo_a_promotion(server, http, button):
    server.create(candidates=["winner"])
    old = http.get(SETTINGS)
    server.play("v", [1] * 4)
    server.call("PromoteCandidate", program_id="p", candidate_id="winner")
    file = json.loads(Forms(old).values["program_file"]) | {"description": "New"}
    typed = {"description": "New"} if button == "Save" else {"program_file": json.dumps(file)}
    send(http, old, button, typed)
    assert stored(server)["description"] == "New"
    assert server.assign("later")["payload"] == {"text": "winner"}


def test_the_program_file_edits_any_setting_that_may_change(server, http):
    server.create()
    page = http.get(SETTINGS)
    file = json.loads(Forms(page).values["program_file"])
    for text, said in [
        ("{", "JSON"),
        (json.dumps(file | {"program_id": "q"}), "keeps its id"),
        (json.dumps(file | {"serach": {}}), "did you mean 'search'"),
        (
            json.dumps({"program_id": "p", "ab_test": {"variants": [{"candidate_id": "b"}]}}),
            "cannot",
        ),
    ]:
        refused = send(http, page, "Save the file", {"program_file": text})
        assert problem(refused)[0] == "program_file"
        assert said in problem(refused)[1]
        assert Forms(refused).values["program_file"] == text
    file["search"] |= {"horizon": 80, "heuristic": {}}
    del file["search"]["candidate_cost"]
    send(http, page, "Save the file", {"program_file": json.dumps(file)})
    search = server.send("GetProgram", program_id="p").search
    assert (search.horizon, search.WhichOneof("policy")) == (80, "heuristic")
    assert not search.HasField("candidate_cost")


def test_an_archived_program_and_a_team_get_no_button_that_changes_it(server, http):
    server.create()
    server.create("other")
    assert "Archived p." in words(send(http, http.get(SETTINGS), "Archive"))
    assert server.assign("v")["reason"] == "ASSIGNMENT_REASON_ARCHIVED"
    changes = {"Save", "Save the file", "Archive", "Add a rule", "Add the webhook"}
    for part in ("settings", "audience", "webhooks"):
        assert not changes & Forms(http.get(f"/programs/p/{part}")).buttons.keys()
    http.headers["x-api-key"] = server.create_key("ann", "team")
    for part in ("settings", "audience"):
        page = http.get(f"/programs/other/{part}")
        assert not changes & Forms(page).buttons.keys()
        assert "Only an admin can change" in words(page)


def test_a_refit_is_shown_before_it_is_used(server, http):
    server.create(candidates=list("abcdefghijkl"))
    early = http.get("/programs/p/refit?fit=1")
    assert "Not enough data" in words(early)
    assert "Use the fitted prior" not in Forms(early).buttons
    server.play("v", [0, 0, 1, 1, 1, 1, 0, 1, 0, 0, 0, 0, 0, 1, 1, 1, 1, 0, 0])
    page = http.get("/programs/p/refit?fit=1")
    # The stated prior is uniform, so nine in ten rates lie from 5% to 95%.
    assert "9 in 10 lie within 5.00% to 95.0%" in words(page)
    assert stored(server)["search"]["prior"] == {"beta": {"a": 1, "b": 1}}
    fitted = server.call("FitPrior", program_id="p")["prior"]
    assert "use the fitted prior" in words(send(http, page, "Use the fitted prior"))
    assert stored(server)["search"]["prior"] == fitted


def test_a_lift_search_can_go_over_to_learning_its_prior(server, http):
    server.create(search={"prior": {"lift": {"spread": 0.2}}, "target": {"lift": 0.05}})
    send(http, http.get("/programs/p/refit?fit=1"), "Learn it from the results instead")
    assert "prior" not in stored(server)["search"]
    assert "never needs a refit" in words(http.get("/programs/p/refit?fit=1"))
