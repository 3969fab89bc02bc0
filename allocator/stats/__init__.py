"""The mathematics of searches and A/B tests, usable as a library."""
