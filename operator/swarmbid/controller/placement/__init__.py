"""Decides what to auction and when, and opens and closes the auctions."""
