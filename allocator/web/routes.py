"""Every address that the server answers, and the action that a key needs for it."""

from collections.abc import Callable

from starlette.responses import Response

from allocator import limits
from allocator.service.statuses import Failure
from allocator.web import ofrep, operators, pages, router_api, sign_in, views
from allocator.web.call import CANDIDATE, PROGRAM, PUBLIC, Call, Route
from allocator.web.flows import (
    analyzing,
    audiences,
    creating,
    editing,
    previews,
    refitting,
    setup,
    submitting,
    webhooks,
)

_FLAGS = "/ofrep/v1/evaluate/flags"
_SETTINGS = f"{PROGRAM}/settings"
_WEBHOOKS = f"{PROGRAM}/webhooks"
_FILE_BYTES = limits.REQUEST_BYTES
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
    Route("GET", "/new", "plan_program", creating.planner_page),
    Route("POST", "/new", "plan_program", creating.forecast, _FILE_BYTES),
    Route("POST", "/programs", "create_program", creating.create, _FILE_BYTES),
    Route("GET", "/analyze", "analyze_file", analyzing.analysis_page),
    Route("POST", "/analyze", "analyze_file", analyzing.analyze, _FILE_BYTES),
    Route("GET", f"{PROGRAM}/submit", "submit_candidates", submitting.submit_page),
    Route("POST", f"{PROGRAM}/submit", "submit_candidates", submitting.submit, _FILE_BYTES),
    Route("GET", f"{PROGRAM}/setup", "get_program", setup.setup_page),
    Route("GET", _SETTINGS, "get_program", editing.settings_page),
    Route("POST", _SETTINGS, "update_program", editing.edit, _JSON_BYTES),
    Route("POST", f"{_SETTINGS}/file", "update_program", editing.edit_file, _FILE_BYTES),
    Route("POST", f"{PROGRAM}/archive", "archive_program", editing.archive),
    Route("GET", f"{PROGRAM}/refit", "fit_prior", refitting.refit_page),
    Route("POST", f"{PROGRAM}/refit", "update_program", refitting.refit),
    Route("GET", f"{PROGRAM}/audience", "get_program", audiences.audience_page),
    Route("POST", f"{PROGRAM}/audience", "update_program", audiences.edit_audience, _JSON_BYTES),
    Route("GET", f"{CANDIDATE}/preview", "create_preview", previews.preview_page),
    Route("POST", f"{CANDIDATE}/preview", "create_preview", previews.make_preview),
    Route("GET", _WEBHOOKS, "list_webhooks", webhooks.webhooks_page),
    Route("POST", _WEBHOOKS, "create_webhook", webhooks.save_webhook),
    Route("POST", f"{_WEBHOOKS}/ping", "ping_webhook", webhooks.ping_webhook),
    Route("POST", f"{_WEBHOOKS}/delete", "delete_webhook", webhooks.delete_webhook),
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
