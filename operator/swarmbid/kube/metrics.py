"""Every Prometheus metric. Labels come from fixed sets, or name a capacity; none names an app or a pod."""

from prometheus_client import Counter, Gauge, Histogram, disable_created_metrics

disable_created_metrics()  # type: ignore[no-untyped-call]

AUCTIONS = Counter(
    "swarmbid_auctions_total",
    "Closed auctions. The outcome is allocated, no_room, widened, withdrawn, timed_out or outdated.",
    ["strategy", "outcome"],
)
AUCTION_SECONDS = Histogram(
    "swarmbid_auction_duration_seconds",
    "Time from an auction's announcement to its close.",
    ["strategy"],
    buckets=(0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30),
)
AUCTION_ROUNDS = Histogram(
    "swarmbid_auction_rounds",
    "The most messages that any one agent wrote in an auction.",
    ["strategy"],
    buckets=(1, 2, 3, 4, 6, 8, 12, 16, 32),
)
API_WRITES = Counter(
    "swarmbid_api_writes_total",
    "Writes to the API server. The result is ok, conflict or error.",
    ["resource", "result"],
)
HOLDS = Counter(
    "swarmbid_agent_holds_total", "What winning agents did. The outcome is held or withdrawn.", ["outcome"]
)
MOVES = Counter(
    "swarmbid_moves_total",
    "Microservices moved to another capacity. The reason is NodesLost, Drain, CapacityDeleted, "
    "Unschedulable or Edit.",
    ["reason"],
)
APPS_BY_PHASE = Gauge("swarmbid_apps", "Apps by phase, from the leading controller.", ["phase"])
WAITING_APPS = Gauge(
    "swarmbid_waiting_apps",
    "Apps, edits, scale-ups and moves that wait, by their condition's reason.",
    ["reason"],
)
PRICE_PER_HOUR = Gauge("swarmbid_price_per_hour", "The price per hour of all running apps, after discounts.")
CAPACITY_USED = Gauge(
    "swarmbid_capacity_used",
    "What a capacity has in use, in cores, bytes or units.",
    ["capacity", "resource"],
)
CAPACITY_QUOTA = Gauge(
    "swarmbid_capacity_quota", "A capacity's quota, in cores, bytes or units.", ["capacity", "resource"]
)
CAPACITY_READY = Gauge("swarmbid_capacity_ready", "1 if the capacity is Ready, else 0.", ["capacity"])
WATCH_AGE = Gauge(
    "swarmbid_watch_age_seconds",
    "Time since a watch last showed life. A healthy one stays under 20; liveness fails at 60.",
    ["resource"],
)
LEADER = Gauge("swarmbid_leader", "1 while this process holds its Lease, else 0.")
