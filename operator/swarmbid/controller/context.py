"""What the turns of all apps share."""

from dataclasses import dataclass, field

from swarmbid.controller.capacity.registry import Fleet
from swarmbid.controller.disruption.budget import MoveBudget
from swarmbid.controller.informers import Caches
from swarmbid.controller.placement.queue import Turns
from swarmbid.controller.settings import Settings
from swarmbid.kube.events import Events, subject
from swarmbid.kube.interface import Api
from swarmbid.kube.objects import Key
from swarmbid.kube.resources import APPS
from swarmbid.kube.workqueue import WorkQueue
from swarmbid.state.apps import App


@dataclass
class House:
    api: Api
    settings: Settings
    caches: Caches
    fleet: Fleet
    events: Events
    queue: WorkQueue[Key]
    turns: Turns
    moves: MoveBudget
    waiting: set[Key] = field(default_factory=set)  # the apps that want more room than they have

    def tell(self, app: App, reason: str, message: str, *, warning: bool = False) -> None:
        self.events.tell(subject(APPS, app.key, app.uid), reason, message, warning=warning)
