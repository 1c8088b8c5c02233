"""Exact bin packing in several dimensions, for a few kinds of item.

It fills one bin after another and keeps every distinct set of items that can be left. Eight kinds of two
items each leave at most 3^8 sets, however many bins there are.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from swarmbid.auction.model.arrays import Integers

Counts = tuple[int, ...]  # by kind of item

_LARGEST = 2**62


class BoundReached(Exception):
    """The search has proven nothing."""


@dataclass(frozen=True, slots=True)
class Bin:
    free: tuple[int, ...]  # by dimension
    most: Counts  # how many items of each kind it takes, if it takes no other
    conflicts: tuple[tuple[int, int], ...] = ()  # kinds that it cannot take together


def pack_bins(
    sizes: tuple[tuple[int, ...], ...], counts: Counts, bins: tuple[Bin, ...], bound: int
) -> list[Counts] | None:
    """What each bin takes, or None if the items do not fit. Raises BoundReached past `bound` combinations."""
    is_settled, taken = _search(sizes, counts, bins, bound)
    if not is_settled:
        raise BoundReached
    return taken


@lru_cache(maxsize=256)
def _search(
    by_kind: tuple[tuple[int, ...], ...], counts: Counts, bins: tuple[Bin, ...], bound: int
) -> tuple[bool, list[Counts] | None]:
    import numpy as np  # An agent that has not bid yet does without it.

    needs = [
        sum(size * count for size, count in zip(of, counts, strict=True)) for of in zip(*by_kind, strict=True)
    ]
    if max(needs) * len(bins) >= _LARGEST or prod(count + 1 for count in counts) >= _LARGEST:
        return False, None
    sizes, left = np.array(by_kind), np.array([counts])
    digits = np.cumprod([1, *(count + 1 for count in counts[:-1])])
    fillings: dict[Bin, Integers] = {}
    for each in dict.fromkeys(bins):
        if (found := _fillings(sizes, each, list(map(min, each.free, needs)), bound)) is None:
            return False, None
        fillings[each], bound = found, bound - len(found)

    # Beside the counts, each row has the load, so that one comparison bounds both.
    measures = np.hstack([np.eye(len(counts), dtype=np.int64), sizes])
    most = np.array([(fillings[each] @ measures).max(axis=0) for each in bins])
    ahead = most.sum(axis=0) - most.cumsum(axis=0)
    steps = []
    for each, limits in zip(bins, ahead, strict=True):
        if (bound := bound - len(left) * len(fillings[each])) < 0:
            return False, None
        codes = sum(
            np.maximum(left[:, [kind]] - fillings[each][:, kind], 0) * digit
            for kind, digit in enumerate(digits)
        )
        parents, ways = np.divmod(np.unique(codes, return_index=True)[1], len(fillings[each]))
        after = np.maximum(left[parents] - fillings[each][ways], 0)
        is_open = (after @ measures <= limits).all(axis=1)
        if not is_open.any():
            return True, None
        steps.append((left, parents[is_open]))
        left = after[is_open]
        if not left[0].any():
            break

    taken, row, rest = [(0,) * len(counts)] * len(bins), 0, left[0]
    for index, (before, parents) in reversed(list(enumerate(steps))):
        row = parents[row]
        taken[index], rest = tuple((before[row] - rest).tolist()), before[row]
    return True, taken


def _fillings(sizes: "Integers", of: Bin, free: list[int], bound: int) -> "Integers | None":
    """The ways to fill a bin so that no further item fits. None if there are too many ways to try."""
    import numpy as np

    ways = np.zeros((1, len(sizes)), dtype=np.int64)
    for kind, most in enumerate(of.most):
        if len(ways) * (most + 1) * len(sizes) > bound:
            return None
        ways = np.repeat(ways, most + 1, axis=0)
        ways[:, kind] = np.arange(len(ways)) % (most + 1)
        ways = ways[(ways @ sizes <= free).all(axis=1)]
    for one, other in of.conflicts:
        ways = ways[(ways[:, one] == 0) | (ways[:, other] == 0)]
    has_space = (ways < of.most) & ((ways @ sizes)[:, None] + sizes <= free).all(axis=2)
    for one, other in of.conflicts:
        has_space[:, one] &= ways[:, other] == 0
        has_space[:, other] &= ways[:, one] == 0
    full: Integers = ways[~has_space.any(axis=1)]
    return full
