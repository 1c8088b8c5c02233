"""Every capacity's published terms, from which auctions are announced."""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from swarmbid.auction.costs.capacity_table import CapacityTable, credited
from swarmbid.auction.costs.cost import hourly_price, price_limit
from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.market.call_limits import with_limits_as_rules
from swarmbid.auction.market.infeasibility import obstacle
from swarmbid.auction.market.shortlist import shortlist
from swarmbid.auction.model.problem import LOWEST_RATES, Rates, Request, Resources, Terms
from swarmbid.auction.model.quantities import subtract, times


class Market:
    def __init__(self, terms: Iterable[Terms] = ()) -> None:
        self.table = CapacityTable()
        self.version = 0
        for capacity in terms:
            self.put(capacity)

    def put(self, terms: Terms) -> None:
        if terms != self.get(terms.name):
            self.table.put(terms)
            self.version += 1

    def remove(self, name: str) -> None:
        if name in self.table.rows:
            self.table.remove(name)
            self.version += 1

    def get(self, name: str) -> Terms | None:
        row = self.table.rows.get(name)
        return None if row is None else self.table.terms[row]

    def __iter__(self) -> Iterator[Terms]:
        return iter(list(self.table.terms.values()))

    def with_empty(self, names: Container[str]) -> "Market":
        """A copy in which these capacities publish all of their room as free."""
        return Market(replace(t, room=t.size, tenants=frozenset()) if t.name in names else t for t in self)

    def announce(self, request: Request, *, complete: bool = False) -> Announcement:
        """Fixes who takes part and on what terms. Unless `complete`, a large fleet is shortlisted."""
        scales, request = self.table.scales(), with_limits_as_rules(self.table, request)
        matrix = CostMatrix.of(self.table, request, scales, request.credit, as_announced=True)
        rows = matrix.rows if complete else matrix.rows[shortlist(matrix)]
        bidders = sorted(self.table.terms[row].name for row in rows.tolist())
        terms = {
            capacity.name: credited(capacity, request.credit.get(capacity.name)).as_announced()
            for capacity in self._listed(request, bidders)
        }
        is_complete = len(rows) == len(matrix.rows)
        return Announcement(self._as_announced(request, bidders), scales, tuple(bidders), terms, is_complete)

    def announce_idle(self, request: Request, quoted: Mapping[str, Rates]) -> Announcement:
        """The auction if every capacity were open, and held only the kept microservices.

        A private one without a quote costs nothing.
        """
        demands = tuple(replace(demand, avoid=frozenset()) for demand in request.demands)
        request, scales = replace(request, demands=demands, credit={}), self.table.scales()
        bidders = sorted(CostMatrix.of(self.table, request, scales, {}, idle=True).names)
        rates = {**self._kept_rates(request), **quoted}
        terms = {
            capacity.name: replace(
                capacity.with_rates(rates.get(capacity.name, LOWEST_RATES)) if capacity.private else capacity,
                room=_beside_kept(capacity, request),
                tenants=frozenset(),
                closed="",
                private=False,
            )
            for capacity in self._listed(request, bidders)
        }
        return Announcement(request, scales, tuple(bidders), terms, complete=True)

    def priced(
        self, request: Request, announcement: Announcement, quoted: Mapping[str, Rates]
    ) -> Announcement:
        """The announcement at the quoted rates, for appraising its result. It is never published."""
        if not (rates := {**self._kept_rates(request), **quoted}):
            return announcement
        terms = {
            name: replace(capacity.with_rates(rates[name]), private=False) if name in rates else capacity
            for name, capacity in announcement.terms.items()
        }
        return replace(announcement, request=request, terms=terms)

    def rules_out(self, request: Request) -> bool:
        """Whether a quick check proves that no strategy can place the app in the published room."""
        return obstacle(CostMatrix.of(self.table, request, self.table.scales(), request.credit)) is not None

    def _listed(self, request: Request, bidders: Sequence[str]) -> Iterator[Terms]:
        kept = sorted({demand.kept for demand in request.demands if demand.kept is not None})
        return (terms for name in (*bidders, *kept) if (terms := self.get(name)) is not None)

    def _kept_rates(self, request: Request) -> dict[str, Rates]:
        """The last known rates of the private capacities that host kept microservices."""
        private = (terms for terms in self._listed(request, ()) if terms.private)
        return {terms.name: request.kept_rates.get(terms.name, terms.rates) for terms in private}

    def _as_announced(self, request: Request, bidders: Sequence[str]) -> Request:
        """What is kept on a private capacity that will not quote is taken off the price cap instead."""
        cap = request.max_price
        if cap is not None:
            silent = {
                name: self.table.terms[self.table.rows[name]].with_rates(rates)
                for name, rates in self._kept_rates(request).items()
                if name not in bidders
            }
            if price := hourly_price(replace(request, calls=()), silent, {}):
                cap = price_limit(request) - price
        return replace(request, max_price=cap, kept_rates={})


def _beside_kept(terms: Terms, request: Request) -> Resources:
    left = terms.size
    for demand in request.demands:
        if demand.kept == terms.name:
            left = subtract(left, times(demand.requests, demand.replicas))
    return {resource: max(left[resource], 0) for resource in terms.size}
