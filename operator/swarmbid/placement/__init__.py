"""Decides what to do with one app. Pure: no API, clock, queue or cache. Start at `decide.py`."""
