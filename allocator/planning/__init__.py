"""Forecasts of what a search will cost and yield, worked out without simulating it."""
