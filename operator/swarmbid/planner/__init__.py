"""Dry runs of the auction, and what `import`, `discover` and `release` work out."""
