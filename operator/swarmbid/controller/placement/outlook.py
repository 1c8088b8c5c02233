"""Prepares the auction on empty capacities that tells `WaitingForRoom` from `CanNeverFit`."""

from collections.abc import Callable
from functools import partial

from swarmbid.auction.explain.idle_auction import idle_auction
from swarmbid.auction.model.problem import Host
from swarmbid.auction.protocol.evidence import Evidence
from swarmbid.auction.protocol.in_process import Result
from swarmbid.controller.capacity.registry import CapacityRegistry
from swarmbid.controller.placement.request import PlacementRequest
from swarmbid.scheduling.capacity_fit import idle_host
from swarmbid.state.auction_status import pod_sets_of


def outlook_job(
    request: PlacementRequest, registry: CapacityRegistry, evidence: Evidence
) -> Callable[[], Result]:
    """The job reads no cache, so it may run in a thread."""
    announcement = registry.market.announce_idle(request.problem, evidence.quoted)
    layouts = {name: registry.layout(name) for name in announcement.bidders}
    pod_sets = pod_sets_of(request.problem, request.pod_specs)

    def host(name: str) -> Host:
        return idle_host(layouts[name](), request.problem.app, pod_sets)

    return partial(idle_auction, announcement, host)
