"""Stores an announcement in its app's status."""

from dataclasses import replace

from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.protocol.auction import Auction
from swarmbid.kube.objects import dumps
from swarmbid.state.apps import App
from swarmbid.state.auction_status import Epoch

MAX_BIDDERS = 4000  # keeps the app within etcd's limit of 1.5 MiB for an object

_MOST_WITH_SITES = 1_000_000  # characters, for the same reason


def why_too_large(announcement: Announcement) -> str:
    count, has_calls = len(announcement.bidders), bool(announcement.request.calls)
    if count <= MAX_BIDDERS and not (has_calls and len(dumps(announcement.to_json())) > _MOST_WITH_SITES):
        return ""
    fewer = ", or fewer with their links" if has_calls else ""
    return f"{count} capacities would bid, and an announcement holds {MAX_BIDDERS}{fewer}"


def auction_text(app: App, epoch: Epoch | None) -> str | None:
    stored = app.claim.epoch
    if epoch is None or epoch is stored:
        return app.status.auction if epoch else None
    is_new = stored is None or stored.id != epoch.id
    return (replace(epoch, called_first=_called_first(epoch.auction)) if is_new else epoch).to_text()


def _called_first(auction: Auction) -> frozenset[str] | None:
    """None where most bidders must write anyway, or where it takes a search to tell who must."""
    if auction.central or auction.heavy:
        return None
    called = frozenset(auction.due({}))
    return called if 2 * len(called) <= len(auction.announcement.bidders) + 1 else None
