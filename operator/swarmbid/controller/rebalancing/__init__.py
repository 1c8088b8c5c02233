"""Moves a running app when terms or room make another place cheaper."""
