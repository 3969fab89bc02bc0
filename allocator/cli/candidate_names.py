"""Candidates named by what they show as well as by their ids, which are often hashes."""

from typing import Any

from allocator.cli.remote import Remote

_LABEL_CHARACTERS = 40
# Past this many, listing all of a program's candidates is quicker than asking for each.
_MOST_ASKED_SINGLY = 100


class CandidateNames:
    def __init__(self, server: Remote, program_id: str) -> None:
        self._server, self._program_id = server, program_id
        self._names: dict[str, str] = {}

    def of(self, candidate_id: str) -> str:
        if candidate_id not in self._names and len(self._names) == _MOST_ASKED_SINGLY:
            listed = self._server.listing(
                "ListCandidates", "candidates", None, program_id=self._program_id
            )
            self._names |= {each.candidate_id: _name(each) for each in listed}
        if candidate_id not in self._names:
            ids = {"program_id": self._program_id, "candidate_id": candidate_id}
            self._names[candidate_id] = _name(self._server.call("GetCandidate", **ids))
        return self._names[candidate_id]

    def summary(self, decision: Any) -> str:
        """A decision's summary, in which the candidate's rival is named too."""
        summary, rival_id = str(decision.summary), decision.proof.rival_id
        return summary.replace(repr(rival_id), self.of(rival_id), 1) if rival_id else summary


def _name(candidate: Any) -> str:
    from allocator.client.assigner import plain_value
    from allocator.service.labels import clip, label, quoted

    candidate_id = str(candidate.candidate_id)
    shows = label(plain_value(candidate.payload), candidate_id)
    if shows.casefold() == candidate_id.casefold():
        return candidate_id
    return f"{candidate_id} {quoted(clip(shows, _LABEL_CHARACTERS))}"
