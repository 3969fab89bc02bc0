"""Find winning variants with the fewest visitors."""

__version__ = "1.0.0"
