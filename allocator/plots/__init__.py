"""Figures for the command line, drawn with matplotlib."""
