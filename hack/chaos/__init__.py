"""Churns apps through scarce capacity under faults, and audits every version of every object."""
