"""Playing the scenarios in clients/scenarios.toml, which explains their steps."""

import re
import tomllib
import uuid
from functools import cached_property
from pathlib import Path

import pytest

from tests.client.shop import LISTENING, PATIENCE_SECONDS, PROGRAM, SHOWN, counts, order_totals
from tests.harness import eventually

LIST = Path(__file__).parents[2] / "clients" / "scenarios.toml"
SCENARIOS = tomllib.loads(LIST.read_text())["scenario"]
SETTINGS = ("timeout_seconds", "max_buffered_outcomes", "api_key")
BAD_IDS = ["", "x" * 3_000_000, "\ud800", "a\0b"]


each_scenario = pytest.mark.parametrize(
    "scenario", SCENARIOS, ids=lambda scenario: scenario["name"].replace(" ", "_")
)


def visitors(named):
    match named:
        case {"crowd": size}:
            return [f"visitor-{n}" for n in range(size)]
        case {"bad_ids": True}:
            return BAD_IDS
    return named if isinstance(named, list) else [named]


class Play:
    """A method for each kind of step."""

    def __init__(self, server, client, wires, program_id, shown):
        self._server, self._client, self._wires = server, client, wires
        self._program_id, self._shown = program_id, shown

    def assign(self, named, program_id=None, gives=None, reasons=None, **options):
        ids = visitors(named)
        each_option = [self._options(options, index) for index in range(len(ids))]
        calls = list(zip(ids, each_option, strict=True))
        got = self._client.assign(program_id or self._program_id, calls)
        if reasons:
            assert ["enrolled" if a["assignment_id"] else a["reason"] for a in got] == reasons
            return
        if gives is None:
            assert got == self._servers_own(ids)
        for answer in got if gives else []:
            assert re.search(gives.get("error", ""), answer["error"])
            assert answer | gives | {"error": ""} == answer | {"error": ""}

    def report(self, named, program_id=None, by_assignment_id=False, **outcome):
        ids = visitors(named)
        whose = [{"visitor_id": each} for each in ids]
        if by_assignment_id:
            whose = [{"assignment_id": each["assignment_id"]} for each in self._servers_own(ids)]
        self._client.report(program_id or self._program_id, [each | outcome for each in whose])

    def track(self, named, name="order", **event):
        self._client.track([{"name": name, "visitor_id": each} | event for each in visitors(named)])

    def totals(self, expected):
        assert order_totals(self._server, self._program_id) == expected

    def exposed(self, ids):
        fields = ("assignment_id", "candidate_id", "control")
        expected = [
            [self._program_id, str(visitor_id), *map(stored.get, fields)]
            for visitor_id, stored in zip(ids, self._servers_own(ids), strict=True)
        ]
        assert sorted(self._client.take_exposures()) == sorted(expected)

    def flush(self, result, seconds=None):
        assert self._client.flush(seconds or (PATIENCE_SECONDS if result else 0.05)) is result

    def close(self, seconds):
        self._client.close(seconds)

    def wire(self, index, to):
        self._wires[index].turn(to)

    def tried(self, index):
        eventually(lambda: re.search(b"utcomes|Track|events", self._wires[index].received))

    def stored(self, expected):
        assert list(counts(self._server, self._program_id)) == expected

    def drops(self, causes):
        assert self._client.take_drops() == causes

    def server(self, action):
        program = {"program_id": self._program_id}
        {
            "pause": lambda: self._server.send("PauseProgram", **program),
            "forget its default": lambda: self._server.send(
                "UpdateProgram", program=program, update_mask="defaultPayload"
            ),
            "end the window": lambda: self._server.advance(2 * 3600),
        }[action]()

    def _options(self, stated, index):
        """The keyword arguments of one visitor's call."""
        options = {k: v[index] if isinstance(v, list) else v for k, v in stated.items()}
        if "preview" in options:
            options["preview"] = options["preview"].format(token=self._token, number=index)
        if size := options.pop("attribute_bytes", 0):
            long_texts = {f"text-{n}": "x" * 2000 for n in range(size // 2000)}
            options["attributes"] = options.get("attributes", {}) | long_texts
        return options | {"default": "mine"}

    @cached_property
    def _token(self):
        preview = {"program_id": self._program_id, "candidate_id": "new"}
        return self._server.send("CreatePreview", **preview).token

    def _servers_own(self, ids):
        """What the server has on record, read without the client. It must enrol nobody new."""
        before, ids = counts(self._server, self._program_id), list(map(str, ids))
        pages = (ids[start : start + 500] for start in range(0, len(ids), 500))
        stored = [
            each for page in pages for each in self._server.assign_all(page, self._program_id)
        ]
        assert counts(self._server, self._program_id)[0] == before[0]
        return [
            {
                "payload": "usual" if each.control else self._shown,
                "reason": "control" if each.control else "candidate",
                "candidate_id": each.candidate_id,
                "assignment_id": each.assignment_id,
                "control": each.control,
                "error": "",
            }
            for each in stored
        ]


def passes(step, *arguments, **options):
    try:
        step(*arguments, **options)
    except AssertionError:
        return False
    return True


def play_scenario(scenario, driver, keyed, wire, answers):
    program_id = uuid.uuid4().hex
    shown = SHOWN | {"text": "x" * scenario.get("payload_bytes", 0)}
    test = PROGRAM["ab_test"] | {"variants": [{"candidate_id": "new", "payload": shown}]}
    test["goals"] = [*test["goals"], *LISTENING]
    keyed.create(program_id, default_payload="usual", ab_test=test, **scenario.get("program", {}))
    upstream = keyed.address if driver.protocol == "grpc" else keyed.http_url.split("//")[1]
    wires = [wire(upstream, answers[driver.protocol]) for _ in range(scenario.get("wires", 1))]
    key = keyed.create_key(program_id, driver.role, [program_id, "absent"], driver.rate)
    usual = {"timeout_seconds": PATIENCE_SECONDS, "api_key": key}
    stated = {name: scenario[name] for name in SETTINGS if name in scenario}
    driver.connect([each.address for each in wires], **usual | stated)

    play = Play(keyed, driver, wires, program_id, shown)
    try:
        for step in scenario["steps"]:
            (kind, subject), *rest = step.items()
            options, act = dict(rest), getattr(play, kind)
            if options.pop("eventually", False):
                eventually(lambda: passes(act, subject, **options))  # noqa: B023
            else:
                act(subject, **options)
    finally:
        driver.close(0)
    play.drops([])
