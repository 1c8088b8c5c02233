"""Reconciles Capacities: their terms, their agents' liveness and the agents' Deployments."""
