"""Reads and validates manifests as kubectl and the API server would."""
