"""Searches on spend, on a simulated site whose true lifts are known."""

import numpy as np

from allocator.engine.settings import Program
from allocator.simulation.memory_backend import MemoryBackend
from allocator.simulation.site import Site
from allocator.simulation.traffic import Traffic
from allocator.simulation.truths import Truth


def test_free_candidates_do_not_teach_a_wrong_prior():
    metric = {"event": "purchase", "aggregation": "sum"}
    search = {"metric": metric, "target": {"lift": 0.05}, "max_running": 9, "candidate_cost": 0}
    program = Program.parse({"search": search})
    traffic = Traffic(visitors_per_week=336_000, conversions_only=True, outcome_sd=20)
    rng = np.random.default_rng(0)
    truths = iter(lambda: Truth("", 10 * rng.lognormal(0, 0.2), 10), None)
    backend = MemoryBackend(program, 0)
    site = Site(program, truths, traffic, backend, 0)
    for _ in range(100):
        site.step(250)

    policy = backend.policies[-1]
    assert policy.conditions.learned_from > 5000
    observer = policy.observer
    assert abs(observer.lift_at(observer.problem.prior.mean)) < 0.04
