"""The HTTP side: the dashboard, OpenFeature and metrics."""
