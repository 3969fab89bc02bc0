"""Every address that the server answers, and the action that a key needs for it."""

from collections.abc import Callable

from starlette.responses import Response

from allocator import limits
from allocator.service.statuses import Failure
from allocator.web import (
    candidates,
    decisions,
    listing,
    ofrep,
    operators,
    pages,
    programs,
    router_api,
    sign_in,
)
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
_MANY = f"{PROGRAM}/candidates"
_SETTINGS = f"{PROGRAM}/settings"
_WEBHOOKS = f"{PROGRAM}/webhooks"
_FILE_BYTES = limits.REQUEST_BYTES
_JSON_BYTES = 2 * 2**20
_IDS_BYTES = 128 * 1024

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
    Route("GET", "/", "list_programs", programs.programs_page),
    Route("GET", PROGRAM, "get_program", programs.program_page),
    Route("POST", f"{PROGRAM}/pause", "pause_program", programs.pause),
    Route("POST", f"{PROGRAM}/resume", "resume_program", programs.resume),
    Route("POST", f"{PROGRAM}/pin", "update_program", programs.pin),
    Route("POST", f"{PROGRAM}/unpin", "update_program", programs.unpin),
    Route("GET", f"{PROGRAM}/decisions", "list_decisions", decisions.decisions_page),
    Route("GET", f"{PROGRAM}/decisions.csv", "list_decisions", decisions.export_decisions),
    Route("GET", _MANY, "list_candidates", listing.candidates_page),
    Route("POST", f"{_MANY}/withdraw", "withdraw_candidate", listing.withdraw_many, _IDS_BYTES),
    Route("POST", f"{_MANY}/move", "reprioritise_candidate", listing.move_many, _IDS_BYTES),
    Route("GET", CANDIDATE, "get_candidate", candidates.candidate_page),
    Route("POST", f"{CANDIDATE}/priority", "reprioritise_candidate", candidates.reprioritise),
    Route("POST", f"{CANDIDATE}/withdraw", "withdraw_candidate", candidates.withdraw),
    Route("POST", f"{CANDIDATE}/confirm", "confirm_candidate", candidates.confirm),
    Route("POST", f"{CANDIDATE}/promote", "promote_candidate", candidates.promote),
    Route("POST", f"{CANDIDATE}/demote", "demote_candidate", candidates.demote),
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
