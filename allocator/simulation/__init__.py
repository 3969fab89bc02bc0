"""Synthetic sites, which drive the engine in memory or a real server."""
