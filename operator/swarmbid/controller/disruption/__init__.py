"""Moves microservices off a capacity that is drained, deleted or lost."""
