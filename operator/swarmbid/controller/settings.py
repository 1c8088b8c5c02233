"""The controller's settings."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from swarmbid.auction.model.problem import DEFAULT_STRATEGY
from swarmbid.kube.objects import Json
from swarmbid.state.timings import Timings


@dataclass(frozen=True)
class Settings(Timings):
    namespace: str
    agent_template: Json | None = None  # None where a pool hosts the agents
    pool_service_account: str | None = None
    default_strategy: str = DEFAULT_STRATEGY
    moves_per_minute: int = 30
    clock: Callable[[], float] = time.time
