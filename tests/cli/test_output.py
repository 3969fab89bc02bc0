import os
import pty
import re
import sys
import time

import pytest

from allocator.cli import output, waiting

NUMBERS = ["12,345,678", "+12.3%", "(-4.5%", "0.0000123", "<0.0001", "2026-03-01"]
SENTENCE = " and then ".join(NUMBERS * 3)


@pytest.mark.parametrize("width", [40, 57, 80])
@pytest.mark.parametrize("columns", [2, 6, 12])
def test_no_number_is_split_across_lines(monkeypatch, capsys, width, columns):
    monkeypatch.setenv("COLUMNS", str(width))
    row = ["x" * 90, *(NUMBERS * 2)[: columns - 1]]
    output.print_table([f"heading {index}" for index in range(columns)], [row] * 3)
    output.print_fields([("a name", SENTENCE)])
    output.print_line(SENTENCE)
    shown = capsys.readouterr().out
    assert max(map(len, shown.splitlines())) <= width
    assert shown.count("x") == 3 * 90
    for number in NUMBERS:
        assert shown.split().count(number) == 3 * row.count(number) + 6


def test_a_link_and_a_command_stay_whole(monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", "40")
    lines = ["https://example.com/?token=" + "a" * 60, "  allocator analyze " + "--flag " * 9 + "x"]
    output.print_line("\n".join(lines))
    assert capsys.readouterr().out.splitlines() == lines


def test_a_slow_step_writes_progress_to_a_log_and_a_quick_one_nothing(monkeypatch, capsys):
    waiting.start_clock()
    with waiting.progress("Reading"):
        pass
    assert capsys.readouterr() == ("", "")

    monkeypatch.setattr(waiting, "_FIRST_LINE_SECONDS", 0.05)
    waiting.start_clock()
    log, deadline = "", time.monotonic() + 30
    with waiting.progress("Storing", 8) as set_done, waiting.progress("Waiting"):
        set_done(2)
        while not log and time.monotonic() < deadline:
            time.sleep(0.3)
            results, log = capsys.readouterr()
    assert (results, bool(re.fullmatch(r"Storing\.\.\. 25%, \d+ s\n", log))) == ("", True)


def test_a_terminal_gets_a_bar_and_results_still_go_to_their_file(monkeypatch, capsys):
    monkeypatch.setenv("TERM", "xterm")
    screen, device = pty.openpty()
    with open(device, "w") as terminal, monkeypatch.context() as patched:
        patched.setattr(sys, "stderr", terminal)
        drawn = b""
        with waiting.progress("Storing", 8) as set_done:
            set_done(2)
            while b"25%" not in drawn:
                drawn += os.read(screen, 4096)
            print("a result")
    os.close(screen)
    assert (b"Storing" in drawn, capsys.readouterr().out) == (True, "a result\n")
