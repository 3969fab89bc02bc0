"""Replays of the engine on recorded or simulated traffic."""
