"""Handles drained or lost capacities, unschedulable pods, relabelled nodes and preemption."""
