"""Analyses of results that were recorded elsewhere and read from a file."""
