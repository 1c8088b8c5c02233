"""Chooses an auction's bidders from the published terms, and announces it."""
