"""A sheet as it stands after agents have said what they can really host."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import IntEnum

import numpy as np

from swarmbid.auction.cost_matrix import Sheet
from swarmbid.auction.messages import Answer, Offer
from swarmbid.auction.tasks import members


class Caution(IntEnum):
    """How far to trust a capacity whose free room is in pieces. Cuts alone could take endless rounds."""

    NONE = 0  # rule out only what was refused
    SHRINK = 1  # a refuser gets no more than the load of what it could host
    CONFINE = 2  # a refuser gets one task, or a part of what it could host
    CONFINE_ALL = 3  # so does everybody, so nobody has cause to refuse


def with_offers(sheet: Sheet, offers: Mapping[int, Offer]) -> Sheet:
    eligible, room = sheet.eligible.copy(), {name: column.copy() for name, column in sheet.room.items()}
    cuts = {}
    for bidder, offer in offers.items():
        for task in members(sheet.everything & ~offer.tasks):
            eligible[task, bidder] = False
        for resource, amount in offer.room.items():
            room[resource][bidder] = min(int(room[resource][bidder]), amount)
        if offer.cuts:
            cuts[bidder] = offer.cuts
    return replace(sheet, eligible=eligible, sociable=eligible, room=room, cuts=cuts)


def with_answers(sheet: Sheet, answers: Sequence[tuple[int, Answer]], caution: Caution) -> Sheet:
    eligible, room = sheet.eligible.copy(), {name: column.copy() for name, column in sheet.room.items()}
    cuts = {bidder: list(packages) for bidder, packages in sheet.cuts.items()}
    hostable: dict[int, int] = {}
    fragmented: set[int] = set()
    for bidder, answer in answers:
        hostable[bidder] = max(hostable.get(bidder, 0), answer.hostable, key=int.bit_count)
        if answer.accepted or not sheet.allows(bidder, answer.package):  # its offer has said as much
            continue
        if answer.cut.bit_count() == 1:
            eligible[answer.cut.bit_length() - 1, bidder] = False
            continue
        cuts.setdefault(bidder, []).append(answer.cut)
        fragmented.add(bidder)
        if caution is Caution.SHRINK:
            for resource, column in room.items():
                if sheet.load(answer.package ^ answer.hostable, resource):
                    column[bidder] = min(int(column[bidder]), sheet.load(answer.hostable, resource))

    sociable = eligible.copy()
    if caution >= Caution.CONFINE:
        confined = range(len(sheet.rows)) if caution is Caution.CONFINE_ALL else fragmented
        for bidder in confined:
            sociable[:, bidder] &= np.array(
                [hostable.get(bidder, 0) >> t & 1 for t in range(len(eligible))], bool
            )
    exact = caution is Caution.NONE or (not fragmented and caution is not Caution.CONFINE_ALL)
    return replace(sheet, eligible=eligible, sociable=sociable, room=room, cuts=cuts, exact=exact)
