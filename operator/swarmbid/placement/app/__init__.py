"""Reads one app into a view, and finds what has changed without an auction."""
