"""Reading what people upload, within a time limit. None of it changes anything."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from allocator import limits
from allocator.analysis import uploads
from allocator.analysis.uploads import PastIdeas, RecordedTests, Upload
from allocator.errors import InvalidInput
from allocator.service.access import Caller
from allocator.service.apart import run_apart
from allocator.service.core import Service

T = TypeVar("T")


async def analyze_file(service: Service, caller: Caller, upload: Upload) -> RecordedTests:
    caller.require("analyze_file")
    return await _in_time(service, partial(uploads.analyze, upload))


async def fit_past_ideas(service: Service, caller: Caller, upload: Upload) -> PastIdeas:
    caller.require("plan_program")
    return await _in_time(service, partial(uploads.fit_past_ideas, upload))


async def read_candidates(
    service: Service, caller: Caller, upload: Upload, default: Any
) -> tuple[list[dict[str, Any]], list[str]]:
    caller.require("submit_candidates")
    return await _in_time(service, partial(uploads.read_candidates, upload, default))


async def _in_time(service: Service, work: Callable[[], T]) -> T:
    try:
        return await service.solves.run(partial(run_apart, work, limits.UPLOAD_SECONDS))
    except TimeoutError:
        raise InvalidInput(
            f"reading the file took over {limits.UPLOAD_SECONDS} seconds, which is the limit here; "
            "upload a part of it, or use the command line"
        ) from None
