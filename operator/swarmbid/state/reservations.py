"""`status.reservation`: room that is kept for a waiting app, and which other apps it keeps out."""

from typing import NamedTuple

from swarmbid.api.status import Reservation

# As `waiting_since`, it puts an app that runs ahead of every waiting app of its priority.
ALREADY_RUNNING = "1970-01-01T00:00:00Z"


class Rank(NamedTuple):
    """What decides whether one app's auction must leave another app's reservation alone."""

    priority: int
    waiting_since: str = ""  # empty if it has no reservation of its own
    preempts: bool = False
    ignores_reservations: bool = False

    @classmethod
    def of(cls, reservation: Reservation) -> "Rank":
        return cls(reservation.priority, reservation.since, bool(reservation.victims))

    def order(self, app: str) -> tuple[int, bool, bool, str, str]:
        """A total order, so that no two apps wait for each other."""
        return -self.priority, not self.preempts, not self.waiting_since, self.waiting_since, app


def keeps_out(reservation: Reservation, owner: str, rank: Rank, app: str) -> bool:
    """A move restores what ran already, so it yields only to room for which others were evicted."""
    if Rank.of(reservation).order(owner) >= rank.order(app) or owner == app:
        return False
    if reservation.victims:
        return True
    return not rank.ignores_reservations and (reservation.overdue or reservation.priority > rank.priority)
