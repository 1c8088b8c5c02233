"""The Prometheus metrics that every process reports."""

from prometheus_client import Counter, Gauge, disable_created_metrics

disable_created_metrics()  # type: ignore[no-untyped-call]

API_WRITES = Counter(
    "swarmbid_api_writes_total",
    "Writes to the API server. The result is ok, conflict or error.",
    ["resource", "result"],
)
WATCH_AGE = Gauge(
    "swarmbid_watch_age_seconds",
    "Time since a watch last showed life. A healthy one stays under 20; liveness fails at 60.",
    ["resource"],
)
LEADER = Gauge("swarmbid_leader", "1 while this process holds its Lease, else 0.")
