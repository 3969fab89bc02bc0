"""Every address that the server answers, and the action that a key needs for it."""

from collections.abc import Callable

from starlette.responses import Response

from allocator import limits
from allocator.service.statuses import Failure
from allocator.web import (
    ofrep,
    operators,
    pages,
    planner,
    programs,
    router_api,
    sign_in,
    submit,
    views,
)
from allocator.web.call import PROGRAM, PUBLIC, Call, Route

_FLAGS = "/ofrep/v1/evaluate/flags"
_JSON_BYTES = 2 * 2**20

ROUTER_ROUTES = (
    Route("POST", _FLAGS + "/{program_id}", "assign", ofrep.evaluate_flag),
    Route("POST", f"/v1{PROGRAM}/assignments", "assign", router_api.assign_visitors, _JSON_BYTES),
    Route(
        "POST",
        f"/v1{PROGRAM}/outcomes",
        "report_outcome",
        router_api.report_outcomes,
        _JSON_BYTES,
    ),
    Route("POST", "/v1/events", "track", router_api.track_events, _JSON_BYTES),
    Route("POST", _FLAGS, "assign", ofrep.evaluate_flags),
)
"""The only routes that pages of the allowed origins may call."""

ROUTES = (
    # Routes are tried in order, so those that come with every page view are first.
    *ROUTER_ROUTES,
    Route("GET", "/metrics", "read_metrics", operators.metrics),
    Route("GET", "/readyz", PUBLIC, operators.ready),
    Route("GET", "/livez", PUBLIC, operators.alive),
    Route("GET", "/static/{name}", PUBLIC, pages.asset),
    Route("GET", "/sign-in", PUBLIC, sign_in.sign_in_page),
    Route("POST", "/sign-in", PUBLIC, sign_in.sign_in, 16 * 1024),
    Route("POST", "/sign-out", PUBLIC, sign_in.sign_out, 1024),
    *views.ROUTES,
    Route("GET", "/new", "plan_program", planner.planner_page),
    Route("POST", "/new", "plan_program", planner.forecast),
    Route("POST", "/programs", "create_program", planner.create),
    Route("GET", f"{PROGRAM}/settings", "get_program", programs.settings_page),
    Route("GET", f"{PROGRAM}/submit", "submit_candidates", submit.submit_page),
    Route("POST", f"{PROGRAM}/submit", "submit_candidates", submit.submit, limits.REQUEST_BYTES),
)

_EXPLAINERS = {
    "ofrep": ofrep.ofrep_failure,
    "v1": router_api.json_failure,
    "metrics": operators.text_failure,
    "readyz": operators.text_failure,
    "livez": operators.text_failure,
}


def explainer(path: str) -> Callable[[Call, Failure], Response]:
    """How a failure at this address is put to its caller."""
    return _EXPLAINERS.get(path.lstrip("/").partition("/")[0], sign_in.page_failure)
