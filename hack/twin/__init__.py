"""Applies the same operations to plain workloads and to their twins under swarmbid, and compares them."""
