"""Files in the dashboard: an A/B test's analysis, the reader's doubts, and the bounds."""

import gzip
import io
import json
import time
from functools import partial

import openpyxl
import pytest

from allocator import limits, units
from allocator.service.apart import run_apart
from tests.web.filling import Forms, problem, send
from tests.web.reading import words

TOTALS = b"variant,visitors,conversions\ncontrol,10400,416\n<b>short</b>,10380,519\n"


def analyze(http, *files):
    return send(http, http.get("/analyze"), "Analyse", files=files)


def test_a_file_gets_the_commands_analysis_in_a_sentence(http, cli, tmp_path):
    page = analyze(http, ("test.csv", TOTALS))
    assert "“<b>short</b>” beats “control” on conversions: a lift of +25.0%" in words(page)
    assert "<b>short" not in page.text
    (tmp_path / "test.csv").write_bytes(TOTALS)
    [test] = json.loads(cli("analyze", tmp_path / "test.csv", "--json").stdout)["tests"]
    assert f"q-value {units.p_value(test['comparisons'][0]['q_value'])}" in words(page)
    assert "--" not in words(page)


@pytest.mark.usefixtures("reading_here")
def test_the_file_is_kept_while_its_reading_is_changed(http):
    page = analyze(http, ("test.csv.gz", gzip.compress(TOTALS)))
    page = send(http, page, "Analyse again", {"lower_is_better": "yes"})
    assert "Keep “control”: every variant is worse" in words(page)
    refused = send(http, page, "Analyse again", {"goal": "sales"})
    assert (problem(refused)[0], Forms(refused).values["goal"]) == ("file", "sales")
    # Another file does not inherit the options of this one.
    even = TOTALS.replace(b"519", b"420")
    assert "No variant is shown to beat" in words(
        send(http, refused, "Analyse", files=[("b.csv", even)])
    )


def test_doubts_are_offered_as_choices_one_after_another(http):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, blue in (("May", 400), ("June", 600)):
        sheet = book.create_sheet(name)
        for row in (
            ["variant", "visitors", "sales"],
            ["red", 10_000, 400],
            ["blue", 10_000, blue],
            ["teal", 10_000, 400],
        ):
            sheet.append(row)
    book.save(content)
    page = analyze(http, ("tests.xlsx", content.getvalue()))
    assert problem(page)[1].endswith("'May', 'June').")
    page = send(http, page, "Use 'June'")
    assert "--" not in words(page)
    page = send(http, page, "Compare with 'red'")
    assert "“blue” beats “red” on sales: a lift of +50.0%" in words(page)


@pytest.mark.usefixtures("reading_here")
def test_running_totals_are_asked_about_and_files_can_be_one_for_each_arm(http):
    days = "".join(
        f"2026-05-0{n},{arm},{1000 * n},{k * n}\n"
        for n in (1, 2, 3, 4)
        for arm, k in (("control", 40), ("b", 50))
    )
    asked = analyze(http, ("days.csv", f"date,variant,visitors,conversions\n{days}".encode()))
    assert "4,000 visitors" in words(send(http, asked, "Each row includes the earlier ones"))
    assert "10,000 visitors" in words(send(http, asked, "Each row has only its own visitors"))

    arms = [
        (
            f"{arm}.csv",
            "".join(
                ["user,converted\n", *(f"{arm}{n},{int(n % every == 0)}\n" for n in range(600))]
            ),
        )
        for arm, every in (("control", 10), ("new", 4))
    ]
    assert "“new” beats “control” on converted: a lift of +150%" in words(analyze(http, *arms))


@pytest.mark.usefixtures("reading_here")
def test_what_cannot_be_read_is_refused_by_its_cause(http, monkeypatch):
    assert problem(analyze(http)) == ("file", "Choose a file.")
    for content in (
        b"",
        b"PK\x03\x04 cut short",
        TOTALS.replace(b"416", b"many"),
        b"just\nwords\n",
    ):
        refused = analyze(http, ("bad.csv", content))
        assert (refused.status_code, problem(refused)[0]) == (400, "file")
        assert "--" not in words(refused)
    assert http.post("/analyze", data={"carried": "a.csv:é"}).status_code == 400
    monkeypatch.setattr(limits, "UNPACKED_UPLOAD_BYTES", 1000)
    assert "1,000 bytes unpacked" in problem(analyze(http, ("a.gz", gzip.compress(TOTALS * 99))))[1]


def test_reading_is_stopped_at_the_time_limit(http, monkeypatch):
    with pytest.raises(TimeoutError):
        run_apart(partial(time.sleep, 3600), 0.05)
    monkeypatch.setattr(limits, "UPLOAD_SECONDS", 0.001)
    refused = analyze(http, ("test.csv", TOTALS))
    assert "which is the limit here" in problem(refused)[1]


@pytest.mark.usefixtures("reading_here")
def test_a_doubt_about_a_file_of_candidates_is_a_choice_too(server, http):
    server.create()
    ideas = ("ideas.csv", "payload\nŽluťoučký kůň\n".encode("cp1250"))
    asked = send(http, http.get("/programs/p/submit?way=file"), "Review", files=[ideas])
    assert "--" not in words(asked)
    [czech] = [text for text in Forms(asked).buttons if "Žluťoučký" in text]
    send(http, send(http, asked, czech), "Add to the queue")
    [queued] = server.call("ListCandidates", program_id="p")["candidates"]
    assert queued["payload"] == "Žluťoučký kůň"


@pytest.mark.usefixtures("reading_here")
def test_a_control_that_was_guessed_can_be_turned_round(http):
    page = analyze(http, ("t.csv", b"variant,visitors,sales\nR&D,9000,600\nteal,9000,400\n"))
    assert "Keep “R&D”" in words(page)
    page = send(http, page, "Make “teal” the control")
    assert "“R&D” beats “teal”" in words(page)
    assert "Keep “R&D”" in words(send(http, page, "Make “R&D” the control"))
