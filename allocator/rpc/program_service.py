"""ProgramService. Long lists are converted on a worker thread, not on the event loop."""

from typing import Any

from google.protobuf.field_mask_pb2 import FieldMask

from allocator import limits
from allocator.engine.candidates import CandidateState
from allocator.engine.search.confirmation import ConfirmationSettings
from allocator.engine.settings import Program
from allocator.engine.silence import HeldSilence
from allocator.engine.state import Phase
from allocator.errors import InvalidInput
from allocator.rpc.messages import fill, read_enum, to_dict
from allocator.service import candidates, discoveries, gain, programs, statistics, submitting
from allocator.service.access import Caller
from allocator.service.core import Service
from allocator.service.routing import require_size
from allocator.service.status import ProgramView
from allocator.v1 import program_pb2
from allocator.v1 import program_service_pb2 as pb
from allocator.v1.ab_test_pb2 import AbTestResults
from allocator.v1.autopilot_pb2 import Gain
from allocator.v1.candidate_pb2 import Candidate
from allocator.v1.plan_pb2 import Plan

DESCRIPTOR = pb.DESCRIPTOR.services_by_name["ProgramService"]

_CANDIDATE_OUTPUT = (
    "state",
    "submit_time",
    "queue_position",
    "evidence",
    "confirmation",
    "against_earlier_default",
)


def _given(message: program_pb2.Program) -> dict[str, Any]:
    return to_dict(message, "program", "state", "create_time", "status")


async def _settings(service: Service, message: program_pb2.Program) -> Program:
    return await service.queries.run(lambda: Program.parse(_given(message)))


def _program(view: ProgramView) -> program_pb2.Program:
    output = {"state": view.state, "create_time": view.create_time, "status": view.status}
    return fill(program_pb2.Program(), view.settings, **output)


async def create_program(
    service: Service, caller: Caller, request: pb.CreateProgramRequest
) -> program_pb2.Program:
    settings = await _settings(service, request.program)
    return _program(await programs.create_program(service, caller, settings))


async def get_program(
    service: Service, caller: Caller, request: pb.GetProgramRequest
) -> program_pb2.Program:
    return _program(await programs.get_program(service, caller, request.program_id))


async def list_programs(
    service: Service, caller: Caller, request: pb.ListProgramsRequest
) -> pb.ListProgramsResponse:
    page = await programs.list_programs(
        service, caller, request.page_size, request.page_token, show_archived=request.show_archived
    )
    messages = await service.queries.run(lambda: list(map(_program, page.items)))
    return pb.ListProgramsResponse(
        programs=messages, next_page_token=page.next_page_token, unreachable=page.unreachable
    )


async def update_program(
    service: Service, caller: Caller, request: pb.UpdateProgramRequest
) -> program_pb2.Program:
    program, paths = request.program, request.update_mask.paths[:]
    require_size(paths, "update_mask")
    for path in paths:
        if path != "*" and not FieldMask(paths=[path]).IsValidForDescriptor(program.DESCRIPTOR):
            raise InvalidInput(f"a program has no field {path[:80]!r}", field="update_mask")
    given = await service.queries.run(lambda: _given(program))
    view = await programs.update_program(service, caller, program.program_id, given, paths)
    return _program(view)


async def pause_program(
    service: Service, caller: Caller, request: pb.PauseProgramRequest
) -> program_pb2.Program:
    return _program(await programs.set_phase(service, caller, request.program_id, Phase.PAUSED))


async def resume_program(
    service: Service, caller: Caller, request: pb.ResumeProgramRequest
) -> program_pb2.Program:
    ruling = read_enum(request, "held_silence", HeldSilence)
    view = await programs.set_phase(service, caller, request.program_id, Phase.ACTIVE, ruling)
    return _program(view)


async def archive_program(
    service: Service, caller: Caller, request: pb.ArchiveProgramRequest
) -> program_pb2.Program:
    return _program(await programs.set_phase(service, caller, request.program_id, Phase.ARCHIVED))


async def get_thresholds(
    service: Service, caller: Caller, request: pb.GetThresholdsRequest
) -> pb.GetThresholdsResponse:
    page = await statistics.get_thresholds(
        service,
        caller,
        request.program_id,
        request.policy_number,
        request.page_size,
        request.page_token,
    )
    return fill(pb.GetThresholdsResponse(), page)


async def get_ab_test_results(
    service: Service, caller: Caller, request: pb.GetAbTestResultsRequest
) -> AbTestResults:
    results = await statistics.get_ab_test_results(
        service, caller, request.program_id, request.candidate_id
    )
    return fill(AbTestResults(), results)


async def get_gain(service: Service, caller: Caller, request: pb.GetGainRequest) -> Gain:
    return fill(Gain(), await gain.get_gain(service, caller, request.program_id))


async def plan_program(service: Service, caller: Caller, request: pb.PlanProgramRequest) -> Plan:
    settings = await _settings(service, request.program)
    return fill(Plan(), await statistics.plan_program(service, caller, settings))


async def fit_prior(
    service: Service, caller: Caller, request: pb.FitPriorRequest
) -> pb.FitPriorResponse:
    fitted = await statistics.fit_prior(service, caller, request.program_id)
    return fill(pb.FitPriorResponse(), fitted)


async def submit_candidates(
    service: Service, caller: Caller, request: pb.SubmitCandidatesRequest
) -> pb.SubmitCandidatesResponse:
    require_size(request.candidates, "candidates", limits.SUBMITTED_CANDIDATES)
    given = await service.queries.run(
        lambda: [
            to_dict(each, f"candidates[{index}]", *_CANDIDATE_OUTPUT)
            for index, each in enumerate(request.candidates)
        ]
    )
    submitted = await submitting.submit_candidates(
        service, caller, request.program_id, given, validate_only=request.validate_only
    )
    return fill(pb.SubmitCandidatesResponse(), submitted)


async def get_candidate(
    service: Service, caller: Caller, request: pb.GetCandidateRequest
) -> Candidate:
    view = await candidates.get_candidate(service, caller, request.program_id, request.candidate_id)
    return fill(Candidate(), view)


async def list_candidates(
    service: Service, caller: Caller, request: pb.ListCandidatesRequest
) -> pb.ListCandidatesResponse:
    state = read_enum(request, "state", CandidateState)
    page = await candidates.list_candidates(
        service, caller, request.program_id, state, request.page_size, request.page_token
    )
    reply = pb.ListCandidatesResponse()
    return await service.queries.run(lambda: fill(reply, page, candidates=page.items))


async def reprioritise_candidate(
    service: Service, caller: Caller, request: pb.ReprioritiseCandidateRequest
) -> Candidate:
    view = await candidates.reprioritise_candidate(
        service, caller, request.program_id, request.candidate_id, request.priority
    )
    return fill(Candidate(), view)


async def withdraw_candidate(
    service: Service, caller: Caller, request: pb.WithdrawCandidateRequest
) -> Candidate:
    ids = request.program_id, request.candidate_id
    return fill(Candidate(), await candidates.withdraw_candidate(service, caller, *ids))


async def confirm_candidate(
    service: Service, caller: Caller, request: pb.ConfirmCandidateRequest
) -> Candidate:
    ids = request.program_id, request.candidate_id
    wanted = ConfirmationSettings.parse(to_dict(request, "request", "program_id", "candidate_id"))
    return fill(Candidate(), await discoveries.confirm_candidate(service, caller, *ids, wanted))


async def promote_candidate(
    service: Service, caller: Caller, request: pb.PromoteCandidateRequest
) -> program_pb2.Program:
    ids = request.program_id, request.candidate_id
    return _program(await discoveries.promote_candidate(service, caller, *ids))


async def demote_candidate(
    service: Service, caller: Caller, request: pb.DemoteCandidateRequest
) -> program_pb2.Program:
    ids = request.program_id, request.candidate_id
    return _program(await discoveries.demote_candidate(service, caller, *ids))
