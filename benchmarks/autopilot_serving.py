"""`Assign` and `BatchAssign` for an autopilot that has tried 2,000 candidates, against a search's.

    python benchmarks/autopilot_serving.py [ROUNDS]

Both programs are on one real server, on SQLite, and take turns. The search has a shared control
and 64 running, as on an ordinary site.
"""

import statistics
import sys
import tempfile
from functools import partial

import numpy as np
import uvloop
from google.protobuf.json_format import ParseDict
from serving.rig import LIFT, Server, drive, head, in_batches, new_visitors, row, submission

from allocator.v1 import program_service_pb2 as program_pb
from allocator.v1 import router_service_pb2 as pb
from allocator.v1.program_service_pb2_grpc import ProgramServiceStub
from allocator.v1.router_service_pb2_grpc import RouterServiceStub

TRIED, SINGLES, BATCHED = 2000, 3000, 30_000


async def try_many(server: Server) -> None:
    """Leave an autopilot in the middle of a long exploration, with a day's window."""
    programs, router = ProgramServiceStub(server.channel), RouterServiceStub(server.channel)
    program = {"program_id": "autopilot", "autopilot": {"expected_visitors": 10**15}}
    request = {"program": program | {"outcome_window": "2s"}}
    await programs.CreateProgram(ParseDict(request, program_pb.CreateProgramRequest()))
    await programs.SubmitCandidates(submission("autopilot", 10_000))
    rng, status = np.random.default_rng(0), None
    rates = dict(zip((f"c{n}" for n in range(10_000)), rng.beta(2, 12, 10_000), strict=True))
    while not status or status.running + status.rejected < TRIED:
        ids = new_visitors(1000)
        reply = await router.BatchAssign(
            pb.BatchAssignRequest(program_id="autopilot", visitor_ids=ids)
        )
        means = [rates.get(each.candidate_id, 0.14) for each in reply.assignments]
        values = zip(ids, (rng.random(len(ids)) < means).tolist(), strict=True)
        outcomes = [pb.Outcome(visitor_id=visitor, value=value) for visitor, value in values]
        await router.BatchReportOutcomes(
            pb.BatchReportOutcomesRequest(program_id="autopilot", outcomes=outcomes)
        )
        status = (
            await programs.GetProgram(program_pb.GetProgramRequest(program_id="autopilot"))
        ).status
    request = {"program": {"program_id": "autopilot", "outcome_window": "86400s"}}
    await programs.UpdateProgram(ParseDict(request, program_pb.UpdateProgramRequest()))
    print(
        f"{status.rejected:,} retired and {status.running} held after {status.visitors:,} visitors"
    )


async def main(rounds: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        async with Server(f"sqlite:///{folder}/allocator.db") as server:
            await try_many(server)
            await server.create("search", LIFT | {"max_running": 64}, TRIED)
            head("call", "autopilot against search (range)", "the same in server CPU")
            for name, call, size, count, callers in (
                ("`Assign`", Server.assign, 0, SINGLES, 64),
                ("`BatchAssign` of 500", Server.assign_batch, 500, BATCHED, 8),
            ):
                ratios, costs = [], []
                for _ in range(rounds):
                    speeds = []
                    for program_id in ("autopilot", "search"):
                        ids = new_visitors(count)
                        items, each = (
                            in_batches(ids, size) if size else ids,
                            partial(call, program_id=program_id),
                        )
                        speeds.append(await drive([server], each, items, callers, count))
                    ratios.append(speeds[0].per_second / speeds[1].per_second)
                    costs.append(speeds[1].server_cpu_us / speeds[0].server_cpu_us)
                ends = f"({min(ratios):.2f} to {max(ratios):.2f})"
                row(
                    name,
                    f"{statistics.median(ratios):.2f} {ends}",
                    f"{statistics.median(costs):.2f}",
                )


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1]) if sys.argv[1:] else 9))
