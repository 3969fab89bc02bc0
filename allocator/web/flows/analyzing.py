"""The page on which a file of a recorded A/B test is dropped, and its analysis is read."""

from functools import partial

from starlette.responses import Response

from allocator.analysis.ab_report import describe_flaws
from allocator.analysis.uploads import RecordedTests
from allocator.errors import InvalidInput
from allocator.service import uploads
from allocator.web.call import Call
from allocator.web.flows import verdicts
from allocator.web.flows.uploading import Uploading, receive, without_flags
from allocator.web.forms import Form, read_form
from allocator.web.pages import page


async def analysis_page(call: Call) -> Response:
    return await _page(call, Form(), Uploading())


async def analyze(call: Call) -> Response:
    form = await read_form(call)
    uploading = await call.service.queries.run(partial(receive, form))
    try:
        found = await uploads.analyze_file(call.service, call.caller, uploading.upload(form))
    except InvalidInput as error:
        call.failure = uploading.refusal(error)
        return await _page(call, form, uploading)
    return await _page(call, form, uploading, found)


async def _page(
    call: Call, form: Form, uploading: Uploading, found: RecordedTests | None = None
) -> Response:
    wording = {
        "verdicts": verdicts,
        "describe_flaws": describe_flaws,
        "without_flags": without_flags,
    }
    return await page(
        call, "flows/analyze.html", form=form, uploading=uploading, found=found, **wording
    )
