"""Dry runs of the auction, from files or from a snapshot of a cluster."""
