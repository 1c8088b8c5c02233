"""Tries an app's placement requests in order. The controller and `plan --cluster` share this loop."""

from collections.abc import Callable, Iterable, Sequence
from enum import Enum, auto

from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.market.market import Market
from swarmbid.controller.placement.request import PlacementRequest


class Attempt(Enum):
    RECORDED = auto()
    IN_PROGRESS = auto()  # its auction is open, or waits to open
    REFUSED = auto()
    SKIPPED = auto()


def try_requests(
    requests: Iterable[PlacementRequest],
    market: Market,
    *,
    forms: Callable[[PlacementRequest], Sequence[PlacementRequest]],
    auction: Callable[[PlacementRequest], Attempt],
    record: Callable[[PlacementRequest, Announcement], None],
) -> tuple[Attempt, list[PlacementRequest]]:
    """Stops at the first request that is recorded or in progress, or else returns all that were refused.

    A form that needs more room goes to `auction`. Any other only has to meet the app's rules, and then goes
    to `record`.
    """
    refused = []
    for request in requests:
        attempt = Attempt.REFUSED
        for form in forms(request):
            if form.pod_specs:
                attempt = auction(form)
            elif (announcement := market.announce(form.problem)).permits({}):
                record(form, announcement)
                attempt = Attempt.RECORDED
            if attempt is not Attempt.REFUSED:
                break
        if attempt in (Attempt.RECORDED, Attempt.IN_PROGRESS):
            return attempt, [request]
        if attempt is Attempt.REFUSED and not request.only_evens:
            refused.append(request)
    return Attempt.REFUSED if refused else Attempt.SKIPPED, refused


def most_relevant(refused: Sequence[PlacementRequest]) -> PlacementRequest:
    """The last request of the most urgent purpose: it had the fewest restrictions, or asked for least."""
    return [request for request in refused if request.purpose is refused[0].purpose][-1]
