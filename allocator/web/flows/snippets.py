"""Code that connects a site to one program, and runs as it is pasted.

Each snippet has a function for a page view and one for the outcome, and tries both on one made-up
visitor. Users' text goes into it only as quoted literals.
"""

import json
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from allocator.engine.attributes import AttributeFaults
from allocator.engine.audience import Audience, AudienceRule, Condition
from allocator.engine.metrics import Metric
from allocator.engine.settings import Program

_KEY = "ALLOCATOR_API_KEY"
_BROWSER = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"
_AMOUNT = 19.5


@dataclass(frozen=True)
class Connection:
    """How a router reaches this server."""

    grpc_address: str
    http_url: str
    tls: bool
    needs_key: bool


def python(program: Program, to: Connection) -> str:
    options = [_python(to.grpc_address)]
    options += [f'api_key=os.environ["{_KEY}"]'] * to.needs_key + ["tls=Tls()"] * to.tls
    assign = [_python(program.program_id), "visitor_id", "default=DEFAULT", "preview=page_url"]
    attributes, amount = example_attributes(program), _sends_amount(program, program.metrics[0])
    assign += ["attributes=attributes"] * bool(attributes)
    primary, *others = _outcome_calls(program, "visitor_id", "goal_id={}")
    return _lines(
        "import os" if to.needs_key else None,
        "import uuid",
        "",
        f"from allocator.client import Client{', Tls' * to.tls}",
        "",
        f"client = Client({', '.join(options)})  # One for the whole process.",
        f"DEFAULT = {_python(program.default_payload)}  # In case the service is down.",
        "",
        "",
        f"def what_to_show(visitor_id, page_url=None{', attributes=None' * bool(attributes)}):",
        '    """Call this on each page view. The URL lets previews work."""',
        f"    return client.assign({', '.join(assign)}).payload",
        "",
        "",
        f"def converted(visitor_id{', amount' * amount}):",
        '    """Call this when the visitor converts."""',
        f"    {primary}",
        *(f"    # Where it happens, also call {call}" for call in others),
        "",
        "",
        'if __name__ == "__main__":  # Try it on one made-up visitor.',
        "    visitor_id = str(uuid.uuid4())",
        f"    attributes = {_python(attributes)}" if attributes else None,
        f"    print(what_to_show(visitor_id{', attributes=attributes' * bool(attributes)}))",
        f"    converted(visitor_id{f', {_AMOUNT}' * amount})",
        "    client.close()",
    )


def typescript(program: Program, to: Connection) -> str:
    """It has no types, so it runs as JavaScript too."""
    options = f", {{ apiKey: process.env.{_KEY} }}" * to.needs_key
    attributes, amount = example_attributes(program), _sends_amount(program, program.metrics[0])
    assign = f"{{ default: DEFAULT, preview: pageUrl{', attributes' * bool(attributes)} }}"
    primary, *others = _outcome_calls(program, "visitorId", "{{ goalId: {} }}")
    parameter = ", attributes = {}" * bool(attributes)
    example = f', "", {_json(attributes)}' * bool(attributes)
    return _lines(
        'import { Client } from "experiment-allocator-client";',
        "",
        f"const client = new Client({_json(to.http_url)}{options}); // One for the whole process.",
        f"const DEFAULT = {_json(program.default_payload)}; // In case the service is down.",
        "",
        "// Call this on each page view. The URL lets previews work.",
        f'async function whatToShow(visitorId, pageUrl = ""{parameter}) {{',
        f"  const shown = await client.assign({_json(program.program_id)}, visitorId, {assign});",
        "  return shown.payload;",
        "}",
        "",
        "// Call this when the visitor converts.",
        f"function converted(visitorId{', amount' * amount}) {{",
        f"  {primary};",
        *(f"  // Where it happens, also call {call}" for call in others),
        "}",
        "",
        "// Try it on one made-up visitor.",
        "const visitorId = crypto.randomUUID();",
        f"console.log(await whatToShow(visitorId{example}));",
        f"converted(visitorId{f', {_AMOUNT}' * amount});",
        "await client.close();",
    )


def curl(program: Program, to: Connection) -> str:
    def post(path: str, before: str, fields: dict[str, Any], after: str = "") -> str:
        """The body's first field is the visitor's id, which the shell fills in."""
        key = f' -H "authorization: Bearer ${_KEY}"' * to.needs_key
        rest = "".join(f", {_json(name)}: {_json(value)}" for name, value in fields.items())
        start, end = map(shlex.quote, (before + '{"visitor_id": "', f'"{rest}}}{after}'))
        address = shlex.quote(to.http_url + path)
        lines = (
            f"curl -sS {address}{key}",
            '  -H "content-type: application/json"',
            f'  -d {start}"$visitor"{end}',
        )
        return " \\\n".join(lines)

    metric, own = program.metrics[0], f"/v1/programs/{program.program_id}"
    attributes, value = (
        example_attributes(program),
        _AMOUNT if _sends_amount(program, metric) else 1,
    )
    return _lines(
        'visitor="test-$(date +%s)-$RANDOM"',
        post(f"{own}/assignments", "", {"attributes": attributes} if attributes else {}),
        post("/v1/events", '{"events": [', {"name": metric.event, "value": value}, "]}")
        if metric.event
        else post(f"{own}/outcomes", "", {"value": value}),
    )


def example_attributes(program: Program) -> dict[str, Any]:
    """Those of a visitor whom the audience's first rule admits, and any covariates."""
    found: dict[str, Any] = dict.fromkeys(program.kind.covariates, 0)
    rules = program.audience.rules if program.audience else ()
    for name in dict.fromkeys(each.attribute for rule in rules[:1] for each in rule.conditions):
        conditions = tuple(each for each in rules[0].conditions if each.attribute == name)
        only = Audience(rules=(AudienceRule(conditions=conditions),))
        values = (value for each in conditions for value in _likely_values(each))
        admitted = (each for each in values if only.admits("", {name: each}, AttributeFaults()))
        found[name] = next(admitted, None)
    return {name: value for name, value in found.items() if value is not None}


def _likely_values(condition: Condition) -> Iterator[Any]:
    yield from (*condition.one_of, *condition.starts_with)
    for bound in (condition.at_least, condition.at_most):
        if bound is not None:
            yield from (bound, bound + 1, bound - 1)
    if condition.version_at_least or condition.version_below:
        yield from (condition.version_at_least, condition.version_below, "0.0.1")
    if condition.crawler is not None:
        yield from (_BROWSER, "Googlebot/2.1")
    yield from ("other", True, False)


def _sends_amount(program: Program, metric: Metric) -> bool:
    """Whether a router must give a number: to report one, or for an event that any goal sums."""
    if not metric.event:
        return not metric.sd_follows_mean
    listeners = (each for each in program.metrics if each.event == metric.event)
    return any(each.aggregation == "AGGREGATION_SUM" for each in listeners)


def _outcome_calls(program: Program, visitor: str, goal_option: str) -> list[str]:
    """The call for each goal, as both SDKs write it. Goals that share an event share a call."""
    calls = []
    for place, (goal_id, metric) in enumerate(program.kind.metrics.items()):
        if metric.event:
            amount = ", amount" * _sends_amount(program, metric)
            calls.append(f"client.track({_json(metric.event)}, {visitor}{amount})")
        else:
            value = ["amount" if _sends_amount(program, metric) else "1"]
            value += [goal_option.format(_json(goal_id))] * (place > 0)
            calls.append(
                f"client.report({_json(program.program_id)}, {visitor}, {', '.join(value)})"
            )
    return list(dict.fromkeys(calls))


def _json(value: Any) -> str:
    """JavaScript ends a line, and so a comment, at two characters that JSON leaves as they are."""
    text = json.dumps(value, ensure_ascii=False)
    return text.replace("\u2028", "\\u2028").replace("\u2029", "\\u2029")


def _python(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_json(key)}: {_python(each)}' for key, each in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_python, value))}]"
    return _json(value) if isinstance(value, str) else repr(value)


def _lines(*lines: str | None) -> str:
    return "".join(f"{line}\n" for line in lines if line is not None)
