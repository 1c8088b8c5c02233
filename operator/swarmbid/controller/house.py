"""What the turns of all apps share."""

from dataclasses import dataclass, field

from swarmbid.controller.caches import Caches
from swarmbid.controller.fleet import Fleet
from swarmbid.controller.moves import MoveBudget
from swarmbid.controller.settings import Settings
from swarmbid.controller.turns import Turns
from swarmbid.kube.api import Api
from swarmbid.kube.apps import App
from swarmbid.kube.events import Events, subject
from swarmbid.kube.objects import Key
from swarmbid.kube.queue import WorkQueue
from swarmbid.kube.resources import APPS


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
