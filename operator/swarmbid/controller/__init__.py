"""Announces auctions, records their outcomes, runs agents and workloads, and releases pods."""
