"""The page that says who takes part in a program."""

from functools import partial
from itertools import count, takewhile
from typing import Any

from starlette.responses import Response

from allocator import limits, units
from allocator.engine.audience import Audience, Condition, digest_of
from allocator.engine.settings import Program
from allocator.errors import InvalidInput
from allocator.service import programs
from allocator.web.call import Call, program_url
from allocator.web.flows.conditions import TESTS, Row
from allocator.web.forms import REFUSALS, Form, read_form, refusal
from allocator.web.pages import page, redirect

_NO_CRAWLERS = Row("user_agent", "not_crawler")
_FIELDS = {"exclusion_group": "exclusion_group", "audience.excluded_visitor_ids": "leave_out"}


async def audience_page(call: Call) -> Response:
    settings = (await programs.get_program(*call.scope)).settings
    return await _page(call, await call.service.queries.run(partial(_as_form, settings)))


async def edit_audience(call: Call) -> Response:
    form = await read_form(call)
    if "more" in form.fields:
        return await _page(call, form)
    before = (await programs.get_program(*call.scope)).settings.audience or Audience()
    try:
        audience = await call.service.queries.run(partial(_read_audience, form, before))
        given = {"audience": audience or None, "exclusion_group": form["exclusion_group"]}
        await programs.update_program(*call.scope, given, list(given))
    except REFUSALS as error:
        call.failure = refusal(error, _FIELDS)
        return await _page(call, form)
    left_out = len(audience.get("excluded_visitor_ids", ()))
    listed = f" It leaves out {units.count(left_out, 'listed visitor')}." if left_out else ""
    notice = f"Saved the audience.{listed} Visitors who already take part stay in."
    return redirect(program_url(call.program_id, "/audience"), notice)


async def _page(call: Call, form: Form) -> Response:
    """Each rule has a row for every condition, and one more if its button asked for that."""
    rules = _rules(form) or [[Row()]]
    for number, rows in enumerate(rules):
        if form["more"] == str(number) and len(rows) < limits.RULE_CONDITIONS:
            rows.append(Row())
    if form["more"] == "rule" and len(rules) < limits.RULES:
        rules.append([Row()])
    program = await programs.get_program(*call.scope)
    tests = {name: test.words for name, test in TESTS.items()}
    return await page(
        call, "flows/audience.html", program=program, form=form, rules=rules, tests=tests
    )


def _as_form(settings: Program) -> Form:
    audience, form = settings.audience or Audience(), Form()
    rules = [list(map(Row.of, rule.conditions)) for rule in audience.rules]
    others = [[row for row in rows if row != _NO_CRAWLERS] for rows in rules]
    # The checkbox stands for one condition in every rule.
    if rules and all(_NO_CRAWLERS in rows for rows in rules) and (all(others) or len(rules) == 1):
        form.add("no_crawlers", "yes")
        rules = list(filter(None, others))
    for rule, rows in enumerate(rules):
        for place, row in enumerate(rows):
            for part, text in row._asdict().items():
                form.add(f"{part}-{rule}-{place}", text)
    form.add("exclusion_group", settings.exclusion_group)
    return form


def _rules(form: Form) -> list[list[Row]]:
    def rows(rule: int) -> list[Row]:
        places = takewhile(lambda place: f"test-{rule}-{place}" in form.fields, count())
        return [Row(*(form[f"{part}-{rule}-{place}"] for part in Row._fields)) for place in places]

    return list(takewhile(bool, map(rows, count())))


def _read_audience(form: Form, before: Audience) -> dict[str, Any]:
    rules = [
        conditions
        for rule, rows in enumerate(_rules(form))
        if (conditions := _read_rule(rule, rows))
    ]
    if form["no_crawlers"]:
        rules = [[*conditions, _NO_CRAWLERS.condition()] for conditions in rules or [[]]]
    kept = () if form["let_all_in"] else before.excluded_visitor_ids
    returning = set(map(digest_of, form.lines("let_in")))
    if not returning <= set(before.excluded_visitor_ids):
        raise InvalidInput("not all of these are on the list; check their spelling", field="let_in")
    left_out = dict.fromkeys([*kept, *map(digest_of, form.lines("leave_out"))])
    audience = {
        "rules": [{"conditions": [each.to_dict() for each in rule]} for rule in rules],
        "excluded_visitor_ids": [each for each in left_out if each not in returning],
    }
    return {name: items for name, items in audience.items() if items}


def _read_rule(rule: int, rows: list[Row]) -> list[Condition]:
    conditions = []
    for place, row in enumerate(rows):
        try:
            if row.attribute or row.value:
                conditions.append(row.condition())
        except InvalidInput as error:
            message = refusal(error, {error.field: ""}).message
            raise InvalidInput(message, field=f"value-{rule}-{place}") from None
    return conditions
