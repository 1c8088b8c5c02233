"""Follows open auctions, and shares turns, moves and quota among apps."""
