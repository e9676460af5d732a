"""What the stages of a bid read and write."""

from msgspec import Struct, field

from evenbid_service.campaigns.live import LiveCampaign
from evenbid_service.http.messages import Request
from evenbid_service.matching.candidate import Candidate
from evenbid_service.openrtb.request import BidRequest, Imp
from evenbid_service.reasons import Reason
from evenbid_solver.policy import Bid
from evenbid_solver.policy.competition import Offer

MAX_WAIT_S = 0.25
"""The longest that a request waits for the ledger, where it sets no earlier deadline."""

Candidates = list[Candidate[LiveCampaign]]
Matched = tuple[Imp, Candidates, Reason]
"""An impression, its candidates, and the reason in case there are none."""


class Quote(Struct, gc=False):
    """One candidate on its way to a bid. Each stage fills in the next fields, or sets `reason`."""

    imp: Imp
    candidate: Candidate[LiveCampaign]
    bid: Bid
    price: float
    """What is sent, in the reply's currency; 0 for no bid."""
    reason: str = ""
    offer: Offer | None = None
    """None for a campaign that has had its auctions to itself."""
    surplus_cpm: float = 0.0
    outbid_by: LiveCampaign | None = None
    window_s: float = 0.0
    full_hold_s: float = 0.0
    """0 where the bid is held in full for its whole window."""
    day: int = 0
    hold_nanos: int = 0
    grant: int = 0
    cell: int = 0
    """Where the learner counted the bid."""
    witnesses: bytes = b""
    """Which other campaigns learn from it."""
    user: int = 0
    """The keyed hash of the user's id, where the campaign has a frequency cap."""
    user_keep_s: int = 0
    flags: int = 0
    """Token flags of this bid alone, beside its channel's."""
    is_logged: bool = False
    bid_id: int = 0
    tokens: tuple[str, ...] = ()
    """One for each kind of notice, in the order of `tokens.KINDS`."""


class Contest(Struct, gc=False):
    """An impression that several campaigns want."""

    outranked: Candidates
    """Those that were not priced, since another's standing offer was better."""
    weight: int = 0
    """For how many auctions they count in learning and pacing. A busy worker needs only a sample."""
    winner: LiveCampaign | None = None


class Auction(Struct, gc=False):
    """One request on its way to a reply."""

    http: Request
    now_s: float
    deadline_s: float
    """When waiting for the ledger must end, on the monotonic clock."""
    request: BidRequest
    """Blank until it is parsed, and for `/v1/bid`."""
    reason: str = ""
    """Why the request as a whole gets no bid."""
    url_starts: tuple[str, ...] = ()
    matched: list[Matched] = field(default_factory=list)
    contest: Contest | None = None
    """For the impression in hand."""
    quotes: list[Quote] = field(default_factory=list)
    bids: list[Quote] = field(default_factory=list)
    """The quotes that are sent."""
    users: tuple[int, ...] | None = None
    """The hash of the user's id under each secret; none if there is no id to use. None until it is needed."""
