"""Measures swarmbid beside plain Deployments and Kueue, on fresh local clusters."""
