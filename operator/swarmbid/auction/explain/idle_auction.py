"""Whether waiting can help an app that found no room: the same auction, on empty capacities."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

from swarmbid.auction.explain.diagnosis import Refusal
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.problem import DEFAULT_STRATEGY, Host, Request
from swarmbid.auction.model.tasks import tasks_of
from swarmbid.auction.protocol.auction import Auction
from swarmbid.auction.protocol.in_process import Result, exchange
from swarmbid.auction.solvers.subset_dp import SMALL_APP


def needs_idle_auction(refusal: Refusal, request: Request) -> bool:
    """A second search for a large app that was missed would take as long, and prove as little."""
    return not refusal.lasting and not (refusal.missed and len(tasks_of(request)) > SMALL_APP)


def idle_auction(announcement: Announcement, hosts: Callable[[str], Host]) -> Result:
    """For an announcement from `Market.announce_idle`. Any allocation will do, so CBBA comes first."""
    hosts = cache(hosts)

    def under(strategy: str) -> Result:
        request = replace(announcement.request, strategy=strategy)
        return exchange(Auction(replace(announcement, request=request)), hosts)

    greedy = under("cbba")
    return greedy if greedy.decision.cover is not None else under(DEFAULT_STRATEGY)


def with_idle_result(refusal: Refusal, idle: Result) -> Refusal:
    if idle.decision.cover is not None:
        return refusal
    if not idle.decision.proven:
        doubt = "; nor was a way found to fit it on empty capacities, though one may exist"
        return refusal if refusal.missed else Refusal(refusal.message + doubt, lasting=False, missed=True)
    declines = idle.evidence.declines.items()
    reasons = (
        f" ({name}, when empty: {decline.reason})" for name, said in declines for decline in said.values()
    )
    lead = "no allocation exists" if refusal.missed else refusal.message
    return Refusal(
        f"{lead}; it would not fit on empty capacities either{next(reasons, '')}", True, missed=False
    )
