"""Quick proofs that an app's tasks cannot all be placed at once. None of them searches at length."""

from collections.abc import Sequence

from swarmbid.auction.costs.cost import price_limit
from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.costs.filters import total_needs
from swarmbid.auction.market.call_limits import unreachable_call
from swarmbid.auction.model.problem import Request
from swarmbid.auction.model.quantities import describe, figure
from swarmbid.auction.model.tasks import members
from swarmbid.auction.solvers.subset_dp import SMALL_APP, cheapest_cover
from swarmbid.text import abbreviated

_MOST_NAMES = 4


def obstacle(matrix: CostMatrix) -> str | None:
    """A proven reason why the tasks cannot all be placed, or None."""
    if matrix.lacks_bidder:
        return "a microservice has no capacity"
    for group in matrix.spread:
        hosts = int(matrix.eligible[list(members(group))].any(axis=0).sum())
        if hosts < group.bit_count():
            apart = listed(matrix.microservices(group))
            return (
                f"spread needs {group.bit_count()} capacities for {apart}; only {hosts} can host any of them"
            )
    for resource, total in total_needs(matrix.tasks).items():
        wanting = [index for index, task in enumerate(matrix.tasks) if resource in task.needs]
        free = sum(matrix.room[resource][matrix.eligible[wanting].any(axis=0)].tolist())
        if free < total:
            has = figure(resource, free)
            return f"the app needs {describe(resource, total)}; its bidders have {has} free in all"

    if proof := unreachable_call(matrix):
        return proof
    prices = matrix.prices
    if len(matrix.tasks) <= SMALL_APP:
        cover = cheapest_cover(matrix, prices)
        if cover is None:
            return (
                f"{joint_needs(matrix)}; each fits alone, but not all at once on {counted(len(matrix.rows))}"
            )
        # With calls a dearer cover may have less egress.
        lowest = (
            matrix.price_at(prices.cover(cover) - matrix.rounding) if matrix.traffic else matrix.price(cover)
        )
    else:
        lowest = matrix.price_at(matrix.floor(prices))
    if lowest > price_limit(matrix.request):
        return over_price_cap(lowest, matrix.request)
    return None


def over_price_cap(lowest: float, request: Request) -> str:
    return f"the price is at least {lowest:.6g} per hour, over maxPricePerHour {request.max_price:g}"


def joint_needs(matrix: CostMatrix) -> str:
    needs = " and ".join(describe(resource, total) for resource, total in total_needs(matrix.tasks).items())
    return f"{listed(matrix.microservices(matrix.everything))} need {needs or 'a place each'}"


def counted(count: int) -> str:
    return f"{count} {'capacity' if count == 1 else 'capacities'}"


def listed(names: Sequence[str]) -> str:
    return abbreviated(names, _MOST_NAMES)
