"""Exact searches for the cheapest cover: a dynamic programme and an integer programme."""
