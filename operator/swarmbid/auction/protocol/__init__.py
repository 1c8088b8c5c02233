"""Runs a strategy over a board of messages."""
