"""The addresses of the pages that show programs, and of the buttons on those pages."""

from allocator.web import candidates, decisions, listing, programs
from allocator.web.call import CANDIDATE, PROGRAM, Route

_MANY = f"{PROGRAM}/candidates"
_IDS_BYTES = 128 * 1024

ROUTES = (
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
)
