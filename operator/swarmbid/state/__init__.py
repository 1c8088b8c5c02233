"""Typed views of cached objects, shared by the controller, the agents and the planner."""
