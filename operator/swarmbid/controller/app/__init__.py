"""Builds the view of one MicroserviceApp, and carries out the plan for it."""
