"""How long placement waits for things, in seconds."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Timings:
    auction_deadline: float = 10
    unschedulable_deadline: float = 60
    node_loss_grace: float = 120
    reserve_after: float = 300
    rebalance_interval: float = 30

    @property
    def start_grace(self) -> float:
        """For a new capacity's agent."""
        return 2 * self.auction_deadline

    @property
    def check_period(self) -> float:
        """The least time between two looks at whether rebalancing could pay. A look writes nothing."""
        return self.rebalance_interval / 6
