"""Every reason that a condition can give, with what it means and what to do about it."""

from enum import Enum


class Reason(Enum):
    """A member's name is the condition's `reason`."""

    def __init__(self, condition: str, meaning: str, remedy: str) -> None:
        self.condition = condition
        self.meaning = meaning
        self.remedy = remedy

    # MicroserviceApp
    Placed = ("Allocated", "Every microservice has a capacity.", "")
    Bidding = ("Allocated", "The app's auction is open, or about to open.", "")
    WaitingForAgents = (
        "Allocated",
        "A new capacity's agent is still starting, and could make the best offer.",
        "Nothing: the auction opens without it after twice the auction deadline.",
    )
    WaitingForRoom = (
        "Allocated",
        "The app, or its edit, does not fit now, but would on empty capacities. It holds nothing new and is "
        "tried again when room changes.",
        "Run `swarmbid explain APP`. Wait, free some room, or add a capacity.",
    )
    CanNeverFit = (
        "Allocated",
        "The app, or its edit, would not fit even if today's capacities served no other app.",
        "Run `swarmbid explain APP`. Lower its requests, relax its rules, or add a capacity.",
    )
    StrategyMissed = (
        "Allocated",
        "The strategy found no allocation, but has not proved that there is none.",
        "Use `cbba-plus` if it is another. Otherwise free some room, or split the app.",
    )
    Preempting = (
        "Allocated",
        "Room is kept for the app, and microservices of lower priority are leaving it. For a scale-up or a "
        "move, `ChangePending` gives this reason.",
        "Wait for their pods to end. If they stay, look at their disruption budgets and finalizers.",
    )
    Preempted = (
        "Allocated",
        "An app of higher priority has taken a microservice's room, and no other has been found yet.",
        "Run `swarmbid explain APP`. Wait, free some room, or add a capacity.",
    )
    TooManyBidders = (
        "Allocated",
        "More than 4,000 capacities would have to be listed in the auction, which no object can hold.",
        "Narrow the app with `location` or `capacitySelector`.",
    )
    UnknownStrategy = (
        "Allocated",
        "The `swarmbid.io/strategy` annotation names no strategy.",
        "Use one of the names in the message.",
    )
    InvalidSpec = (
        "Allocated",
        "The spec has an error that the CRD cannot detect, such as an invalid pod template.",
        "Correct the field that the message names.",
    )
    PriorityClassMissing = (
        "Allocated",
        "`priorityClassName` names no PriorityClass.",
        "Create the class, or correct the name.",
    )
    WorkloadMissing = (
        "Allocated",
        "A `workloadRef` names no workload in the app's namespace. A new app waits; a placed one runs on.",
        "Create the workload, or correct the reference.",
    )
    GateMissing = (
        "Allocated",
        "A referenced workload's pods do not wait for swarmbid.",
        "Add the scheduling gate `swarmbid.io/allocation` to its pod template, as `swarmbid import` does.",
    )
    WorkloadClaimed = (
        "Allocated",
        "Another app, or another microservice of this one, refers to the same workload.",
        "Remove one of the two references.",
    )
    ResourceQuotaExceeded = (
        "Allocated",
        "A ResourceQuota of the namespace cannot hold all of the app or its edit, so none of that starts.",
        "Raise the quota that the message names, free some of it, or lower the app's requests.",
    )
    AdmissionFailed = (
        "Allocated",
        "A dry run of a pod failed in admission, so the pod's real size is unknown.",
        "Repair the webhook that the message names. swarmbid keeps trying.",
    )
    PodsRefused = (
        "Allocated",
        "Admission refuses the pods of a new app or an edit, so none of that takes room or starts.",
        "Act on the message, which is the server's own. swarmbid keeps trying.",
    )
    PodsReady = ("Ready", "Every admitted replica is Ready on its capacity.", "")
    NotAllocated = (
        "Ready",
        "The app, or its latest edit, has not been placed.",
        "See the `Allocated` condition.",
    )
    PodsNotReady = (
        "Ready",
        "Some pods are missing, starting or failing.",
        "Look at them with `kubectl get pods -l swarmbid.io/app=APP`.",
    )
    NameTaken = (
        "Ready",
        "An object that swarmbid does not own has the name of a Service or workload that the app needs.",
        "Delete that object, or rename the microservice. swarmbid never overwrites it.",
    )
    WorkloadRefused = (
        "Ready",
        "The API server refused one of the app's workloads, Services or pods, or the eviction of a pod.",
        "Act on the message, which is the server's own. swarmbid keeps trying.",
    )
    Completed = (
        "Ready",
        "Every microservice has finished or used up its `runningTime`. `Ready` is True, and its quota is "
        "returned.",
        "",
    )
    JobFailed = (
        "Ready",
        "One of the app's Jobs has failed; its quota is returned.",
        "Read the Job's logs. To run it again, edit the microservice or recreate the referenced Job.",
    )
    ReplicasWaiting = (
        "ChangePending",
        "A workload was scaled past the room that it may use, or a CronJob's run has found none.",
        "Free some room, or raise a quota or `maxCapacities`. Replicas are admitted as room appears.",
    )
    NotSpread = (
        "ChangePending",
        "A microservice runs on fewer capacities than `minCapacities`, or in fewer zones than its topology "
        "spread constraint asks for.",
        "Add a capacity, free some room, or raise `maxCapacities`. Its pods keep running.",
    )
    ResizeWaiting = (
        "ChangePending",
        "A workload's new pods need more room, or other nodes, than any capacity can give.",
        "Free some room, or undo the change. The old pods keep running. If none is left, as under "
        "`Recreate`, as many new ones start as its room holds.",
    )
    NowhereToGo = (
        "ChangePending",
        "A microservice should leave its capacity, but no other can take it.",
        "Add a capacity or free some room. It stays where it is until then.",
    )
    VolumeBound = (
        "ChangePending",
        "A microservice should leave its capacity, but no other with room reaches its volume.",
        "Move the data and bind the claim to a volume elsewhere. The microservice follows it.",
    )
    MovesDisabled = (
        "ChangePending",
        "A microservice should leave its capacity, but the app has `movePolicy: Never`.",
        "Set `movePolicy: Auto` to let it move.",
    )
    MoveRateLimited = (
        "ChangePending",
        "As many apps have moved in the last minute as the controller allows.",
        "Wait, or raise the controller's `--moves-per-minute`.",
    )
    AuctionRepeated = (
        "ChangePending",
        "The same auction has changed the allocation twice, and the app is again as it was before.",
        "Wait: it is held again once the app's pods or a capacity change. Please report this as a bug.",
    )
    JobRunning = (
        "ChangePending",
        "A Job made from a `template` should leave its capacity, but that would end its running pods.",
        "Wait for them to finish.",
    )
    CallTooSlow = (
        "ChangePending",
        "Links or coordinates have changed, so that a call of a running app now exceeds its `maxLatencyMs`.",
        "Correct the Capacities, raise the limit, or drain one of the two. Its pods keep running.",
    )
    NodeRelabelled = (
        "ChangePending",
        "A pod runs on a node that has left the pod's capacity. It counts against the node's new capacity.",
        "Restore the node's labels, or delete the pod to have it replaced on its own capacity.",
    )
    ResizedPastQuota = (
        "ChangePending",
        "A pod was resized in place, and its capacity is now over its quota and admits nothing more.",
        "Shrink the pod, or raise the capacity's quota.",
    )

    # Capacity
    AgentReady = ("Capacity Ready", "The agent is up, and has a usable node or may add one.", "")
    NoNodes = (
        "Capacity Ready",
        "No node is labelled for this capacity, so it has no agent.",
        "Run `kubectl label node NODE swarmbid.io/capacity=NAMESPACE`, or set `autoscaling.node.allocatable` "
        "if the pool grows from zero.",
    )
    NoUsableNode = (
        "Capacity Ready",
        "Its nodes are all cordoned, not Ready, or outside its `nodeSelector`.",
        "Look at them with `kubectl get nodes -l swarmbid.io/capacity=NAMESPACE`.",
    )
    AgentLost = (
        "Capacity Ready",
        "The agent cannot start, or has not renewed its Lease. The capacity's pods stay, but it takes no new "
        "ones.",
        "If the message names a quota or a policy, meet it with the chart's `agents` values, such as "
        "`agents.resources`. Otherwise read the logs of the `swarmbid-agent` Deployment in its namespace, or "
        "of the pool.",
    )
    DuplicateCapacity = (
        "Capacity Ready",
        "An older Capacity has the same namespace, and only that one bids.",
        "Delete one of them, or give it a namespace of its own.",
    )
    InvalidCapacity = (
        "Capacity Ready",
        "The spec cannot be read, so the capacity does not bid.",
        "Correct the field that the message names.",
    )
    TermsRead = (
        "Capacity PrivateTerms",
        "The agent bids on the terms in the ConfigMap and from Prometheus.",
        "",
    )
    TermsMissing = (
        "Capacity PrivateTerms",
        "`termsFrom.configMap` names no ConfigMap in the capacity's namespace. The list terms apply.",
        "Create the ConfigMap, or correct the name.",
    )
    TermsInvalid = (
        "Capacity PrivateTerms",
        "The ConfigMap has a malformed value, or none of the three keys. The list terms apply.",
        "Correct the key that the message names. Write plain numbers, such as `0.35`.",
    )
    TermsPending = (
        "Capacity PrivateTerms",
        "A query has given no value since the agent started or the query was changed. The list terms apply.",
        "Wait, or act on the cause in the message.",
    )
    TermsStale = (
        "Capacity PrivateTerms",
        "A query has stopped giving one finite sample that is not negative. Its last value stands for now.",
        "Act on the cause in the message, before the chart's `prometheus.keepLastValueSeconds` have passed.",
    )
    TermsUnavailable = (
        "Capacity PrivateTerms",
        "A query has given no value for too long, or the chart names no Prometheus. The list terms apply.",
        "Act on the cause in the message, or set the chart's `prometheus.url`.",
    )
    TermsForbidden = (
        "Capacity PrivateTerms",
        "The API server does not let the agent read the ConfigMap. The list terms apply.",
        "Check that the controller runs, and that the chart's roles are those of this release.",
    )
