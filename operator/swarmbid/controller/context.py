"""Dependencies shared by every app reconcile."""

from dataclasses import dataclass, field

from swarmbid.controller.capacity.registry import CapacityRegistry
from swarmbid.controller.disruption.budget import MoveBudget
from swarmbid.controller.informers import Informers
from swarmbid.controller.placement.namespace_quota import QuotaClaims
from swarmbid.controller.placement.queue import AuctionQueue
from swarmbid.controller.settings import Settings
from swarmbid.kube.events import EventRecorder, object_reference
from swarmbid.kube.interface import Api
from swarmbid.kube.objects import Key
from swarmbid.kube.resources import APPS
from swarmbid.kube.workers import Workers
from swarmbid.kube.workqueue import WorkQueue
from swarmbid.state.apps import App


@dataclass
class Context:
    api: Api
    settings: Settings
    informers: Informers
    registry: CapacityRegistry
    events: EventRecorder
    workqueue: WorkQueue[Key]
    auction_queue: AuctionQueue
    move_budget: MoveBudget
    waiting: set[Key] = field(default_factory=set)  # the apps that want more room than they have
    # The apps that depend on a capacity which they are not assigned to, or on a capacity's usage.
    observing: set[Key] = field(default_factory=set)
    spreading: set[Key] = field(default_factory=set)  # the apps that depend on which zones there are
    rebalancing: set[Key] = field(default_factory=set)  # the apps that would move if terms or room changed
    quota_claims: QuotaClaims = field(default_factory=QuotaClaims)
    workers: Workers = field(default_factory=Workers)

    def record(self, app: App, reason: str, message: str, *, warning: bool = False) -> None:
        self.events.record(object_reference(APPS, app.key, app.uid), reason, message, warning=warning)
