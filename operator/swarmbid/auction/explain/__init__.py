"""Appraises a result, or says why there is none."""
