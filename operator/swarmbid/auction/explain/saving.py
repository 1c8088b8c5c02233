"""Whether a running app should move. The controller, `plan` and the replay of terms all use this rule.

`current` is always the app with every microservice kept where it runs, and `request` the same app with
those that may move left free.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from swarmbid.auction.costs.cost import UNIT
from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.explain.breakdown import CostBreakdown, appraise
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import Request, Terms
from swarmbid.auction.solvers.subset_dp import SMALL_APP, cheapest_cover

_NOISE = 1e-9  # of a cost


@dataclass(frozen=True, slots=True)
class Saving:
    """Two allocations of one app, on the same scales and terms."""

    before: CostBreakdown
    after: CostBreakdown

    @property
    def part(self) -> float:
        return 1 - self.after.cost / self.before.cost if self.before.cost > 0 else 0.0

    @property
    def is_positive(self) -> bool:
        return self.part > _NOISE

    def describe(self) -> str:
        old, new = self.before, self.after
        return (
            f"moving saves {self.part:.1%} of the cost ({old.cost:.4f} to {new.cost:.4f}); per hour the "
            f"price goes from {old.price:.6g} to {new.price:.6g}, and the energy from {old.energy:.6g} to "
            f"{new.energy:.6g}"
        )


@dataclass(frozen=True, slots=True)
class RebalanceRule:
    min_saving: float  # a part of the cost
    min_stay: float  # seconds

    def stay_left(self, stayed: float) -> float:
        return max(self.min_stay - stayed, 0.0)

    def pays(self, saving: Saving) -> bool:
        return saving.is_positive and saving.part >= self.min_saving - _NOISE

    def could_pay(self, market: Market, current: Request, request: Request) -> bool:
        """False only if the published terms prove that no auction would."""
        table, scales = market.table, market.table.scales()
        matrix = CostMatrix.of(table, request, scales, request.credit)
        if matrix.lacks_bidder:
            return False
        hosts = _hosts(market, current)
        if any(terms.private for terms in hosts.values()):
            return True  # What the app costs now is known only to their agents.
        lowest = matrix.floor(matrix.costs)
        if len(matrix.tasks) <= SMALL_APP:
            if (cover := cheapest_cover(matrix, matrix.costs)) is None:
                return False
            lowest = matrix.costs.cover(cover)
        before = appraise(Announcement(current, scales, (), hosts, True), {})
        staying = appraise(Announcement(request, scales, (), hosts, True), {})
        return self.pays(Saving(before, replace(before, cost=staying.cost + lowest / UNIT)))


def saving_of(
    market: Market, current: Request, priced: Announcement, allocation: Mapping[str, str]
) -> Saving:
    """`priced` is the auction's announcement at the quoted rates. Its terms price the old allocation too."""
    terms = {
        name: replace(priced.terms[name], site=host.site)
        if name in priced.terms
        else host.with_rates(current.kept_rates.get(name, host.rates) if host.private else host.rates)
        for name, host in _hosts(market, current).items()
    }
    before = appraise(Announcement(current, priced.scales, (), terms, complete=True), {})
    return Saving(before, appraise(priced, allocation))


def _hosts(market: Market, current: Request) -> dict[str, Terms]:
    return {terms.name: terms for demand in current.demands if (terms := market.get(demand.kept or ""))}
