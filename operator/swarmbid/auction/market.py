"""Every capacity's published terms, from which auctions are announced."""

from collections.abc import Iterable, Iterator

from swarmbid.auction.announcement import Announcement
from swarmbid.auction.capacity_table import CapacityTable, credited
from swarmbid.auction.cost_matrix import CostMatrix
from swarmbid.auction.problem import Request, Terms
from swarmbid.auction.shortlist import shortlist


class Market:
    def __init__(self, terms: Iterable[Terms] = ()) -> None:
        self.table = CapacityTable()
        self.version = 0
        for each in terms:
            self.put(each)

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

    def announce(self, request: Request, *, complete: bool = False) -> Announcement:
        """Fixes who takes part and on what terms. Unless `complete`, a large fleet is shortlisted."""
        scales = self.table.scales()
        matrix = CostMatrix.of(self.table, request, scales, request.credit)
        rows = matrix.rows if complete else matrix.rows[shortlist(matrix)]
        bidders = sorted(self.table.terms[row].name for row in rows.tolist())
        kept = sorted({demand.kept for demand in request.demands if demand.kept is not None})
        terms = {
            name: credited(published, request.credit.get(name))
            for name in (*bidders, *kept)
            if (published := self.get(name)) is not None
        }
        return Announcement(request, scales, tuple(bidders), terms, complete=len(rows) == len(matrix.rows))
