"""The agents' Prometheus metrics."""

from prometheus_client import Counter

HOLDS = Counter(
    "swarmbid_agent_holds_total", "What winning agents did. The outcome is held or withdrawn.", ["outcome"]
)
