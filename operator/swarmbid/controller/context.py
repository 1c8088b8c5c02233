"""Dependencies shared by every app reconcile."""

from dataclasses import dataclass, field

from swarmbid.controller.auctions.move_budget import MoveBudget
from swarmbid.controller.auctions.queue import AuctionQueue
from swarmbid.controller.auctions.quota_claims import QuotaClaims
from swarmbid.controller.settings import Settings
from swarmbid.kube.events import EventRecorder
from swarmbid.kube.interface import Api
from swarmbid.kube.objects import Key
from swarmbid.kube.workers import Workers
from swarmbid.kube.workqueue import WorkQueue
from swarmbid.placement.request import Trigger
from swarmbid.state.informers import Informers
from swarmbid.state.registry import CapacityRegistry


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
    watchers: dict[Trigger, set[Key]] = field(default_factory=lambda: {trigger: set() for trigger in Trigger})
    quota_claims: QuotaClaims = field(default_factory=QuotaClaims)
    unschedulable_since: dict[str, float] = field(default_factory=dict)  # by UID, of pinned pods
    workers: Workers = field(default_factory=Workers)
