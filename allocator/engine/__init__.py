"""The engine: (state, requests, time) -> (state, changes), with no I/O, clock or global RNG."""
