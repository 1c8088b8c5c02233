"""Tries an app's placement requests in order. The controller and `plan --cluster` share this loop."""

from collections.abc import Callable, Iterable, Sequence
from enum import Enum, auto

from swarmbid.auction.announcement import Announcement
from swarmbid.auction.market import Market
from swarmbid.controller.placement.requests import PlacementRequest


class Attempt(Enum):
    RECORDED = auto()
    IN_PROGRESS = auto()  # its auction is open, or waits to open
    REFUSED = auto()
    SKIPPED = auto()


def try_requests(
    requests: Iterable[PlacementRequest],
    market: Market,
    *,
    auction: Callable[[PlacementRequest], Attempt],
    record: Callable[[PlacementRequest, Announcement], None],
) -> tuple[Attempt, PlacementRequest | None]:
    """Stops at the first request that is recorded or in progress, or else returns the refusal to report.

    A request that needs more room goes to `auction`. Any other only has to meet the app's rules, and then
    goes to `record`.
    """
    refused = []
    for request in requests:
        if request.pod_specs:
            attempt = auction(request)
        elif (announcement := market.announce(request.problem)).permits({}):
            record(request, announcement)
            attempt = Attempt.RECORDED
        else:
            attempt = Attempt.REFUSED
        if attempt is Attempt.REFUSED:
            refused.append(request)
        elif attempt is not Attempt.SKIPPED:
            return attempt, request
    return (Attempt.REFUSED, most_relevant(refused)) if refused else (Attempt.SKIPPED, None)


def most_relevant(refused: Sequence[PlacementRequest]) -> PlacementRequest:
    """The last request of the most urgent purpose: it had the fewest restrictions, or asked for least."""
    return [request for request in refused if request.purpose is refused[0].purpose][-1]
