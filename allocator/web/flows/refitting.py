"""Replacing a search's prior with one that is fitted to its own results."""

from typing import NamedTuple

from starlette.responses import Response

from allocator import units
from allocator.engine.search.settings import Search
from allocator.errors import FailedPrecondition, InvalidInput
from allocator.files.json_text import parse_json
from allocator.service import programs, statistics
from allocator.web.call import Call, program_url
from allocator.web.forms import read_form
from allocator.web.pages import page, redirect


class Belief(NamedTuple):
    """What a prior says of a new candidate, in words."""

    typical: str
    nine_in_ten: str
    winners: str

    @classmethod
    def of(cls, search: Search) -> "Belief":
        def show(probability: float) -> str:
            mean = search.problem.prior.quantile(probability)
            lift = search.observer.lift_at(mean)
            return search.primary_metric.show(mean) if lift is None else units.lift(lift)

        winners = units.share(search.problem.probability(0, 0))
        return cls(show(0.5), f"{show(0.05)} to {show(0.95)}", winners)


async def refit_page(call: Call) -> Response:
    """The prior in use and, if asked, the one that would fit. A fit reads every result."""
    program = await programs.get_program(*call.scope)
    search, beliefs, obstacle, fitted = program.settings.search, {}, "", None
    if search and search.prior:
        beliefs["now"] = Belief.of(search)
    if search and search.prior and call.query("fit"):
        try:
            fitted = await statistics.fit_prior(*call.scope)
            beliefs["fitted"] = Belief.of(Search.parse(search.to_dict() | {"prior": fitted.prior}))
        except (FailedPrecondition, InvalidInput) as error:
            obstacle, fitted = str(error), None
    context = {"beliefs": beliefs, "obstacle": obstacle, "fitted": fitted}
    return await page(call, "flows/refit.html", program=program, **context)


async def refit(call: Call) -> Response:
    """It takes the prior that was shown. With null, the search learns one as it goes."""
    try:
        prior = parse_json((await read_form(call))["prior"])
    except ValueError:
        raise InvalidInput("the form is damaged; fit the prior again") from None
    await programs.update_program(*call.scope, {"search": {"prior": prior}}, ["search.prior"])
    done = "use the fitted prior" if prior else "have a prior that is learned from the results"
    return redirect(program_url(call.program_id), f"Candidates that start from now on {done}.")
