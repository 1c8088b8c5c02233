"""The controller's settings. Times are in seconds."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from swarmbid.auction.model.problem import DEFAULT_STRATEGY
from swarmbid.kube.objects import Json


@dataclass(frozen=True)
class Settings:
    namespace: str
    agent_template: Json | None = None  # None where a pool hosts the agents
    pool_service_account: str | None = None
    default_strategy: str = DEFAULT_STRATEGY
    auction_deadline: float = 10
    unschedulable_deadline: float = 60
    node_loss_grace: float = 120
    moves_per_minute: int = 30
    reserve_after: float = 300
    rebalance_interval: float = 30
    clock: Callable[[], float] = time.time
