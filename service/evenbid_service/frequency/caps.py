"""A campaign's frequency caps, and the check of one user against them."""

from collections import Counter
from collections.abc import Sequence
from copy import copy
from math import ceil, inf
from pathlib import Path

from evenbid_service.frequency.counts import FOLDER, Counts, FeedProgress, Header
from evenbid_service.frequency.keys import campaign_salt, user_hasher
from evenbid_service.frequency.open_bids import MOST_PER_KEY
from evenbid_service.reasons import Reason
from evenbid_solver.model.campaign import Campaign

TRUSTED_FOR_S = 5.0
"""How long after the feed was last read to its end the counts are still relied on."""

_USUAL_HOLD_S = 10.0


class CampaignCap:
    """All of one campaign's caps. `end_s` is the end of its flight."""

    __slots__ = ("bids_unknown", "end_s", "fewest", "hold_s", "id", "keep_s", "limits", "salt")

    def __init__(self, campaign: Campaign, end_s: float) -> None:
        self.id, self.salt, self.end_s = campaign.id, campaign_salt(campaign.id), end_s
        self.limits = [(cap.impressions, cap.per_s) for cap in campaign.frequency_caps]
        self.fewest = min(cap.impressions for cap in campaign.frequency_caps)
        self.keep_s = ceil(max(cap.per_s for cap in campaign.frequency_caps))
        self.hold_s = campaign.frequency_hold_s or min(_USUAL_HOLD_S, campaign.notice_window_s)
        self.bids_unknown = campaign.without_user_id == "bid"


class CapChecker:
    """One worker's use of the counts. It does no I/O.

    A user's wins are counted under the hash of each of `secrets`, so that caps outlast a change of secret.
    """

    def __init__(self, secrets: Sequence[str]) -> None:
        self.hash, *self.earlier_hashes = map(user_hasher, secrets)
        self._counts: Counts | None = None
        self._loaded: frozenset[str] = frozenset()
        self._trusted_until_s = -inf

    def rely_on(self, counts: Counts, loaded: frozenset[str], current_at_s: float) -> None:
        self._counts, self._loaded, self._trusted_until_s = counts, loaded, current_at_s + TRUSTED_FOR_S

    def covers(self, campaign_id: str) -> bool:
        return campaign_id in self._loaded

    def refusal(self, users: tuple[int, ...], cap: CampaignCap, now_s: float) -> Reason | None:
        """`users` are one user's hashes. Open bids count as wins."""
        if now_s > self._trusted_until_s or cap.id not in self._loaded or (counts := self._counts) is None:
            return Reason.FREQUENCY_UNKNOWN
        ages: list[float] = []
        for user in users:
            key = user ^ cap.salt
            # In this order, as a win enters its table before its bid leaves the other.
            counts.open_bids.add_ages(ages, key, now_s, cap.hold_s)
            if ages and len(ages) >= MOST_PER_KEY and user == users[0]:
                return Reason.FREQUENCY_CAP
            if not counts.wins.add_ages(ages, key, now_s):
                return Reason.FREQUENCY_UNKNOWN
        if len(ages) >= cap.fewest:
            ages.sort()
            for impressions, per_s in cap.limits:
                if len(ages) >= impressions and ages[impressions - 1] < per_s:
                    return Reason.FREQUENCY_CAP
        return None

    def hold(self, user: int, cap: CampaignCap, now_s: float) -> None:
        """Count a bid against the user until it is won or lost, or for the cap's `hold_s`."""
        if self._counts is not None:
            self._counts.open_bids.add(user ^ cap.salt, now_s)

    def release(self, user: int, campaign_id: str, bid_at_s: float) -> None:
        if self._counts is not None:
            self._counts.open_bids.remove(user ^ campaign_salt(campaign_id), bid_at_s)


class CapViewer(CapChecker):
    """For `explain`: it reads the counts of a service that runs on this machine, and changes nothing.

    With no such service, or without its secret, every user is new. The bids of its one request count too.
    `running_at_s` is the present time, if a service is running. It shows whether the counts are out of date.
    """

    def __init__(self, secrets: Sequence[str], state_dir: Path, running_at_s: float | None) -> None:
        super().__init__(secrets)
        self._is_stale, self._loading = False, set[str]()
        self._bids = Counter[str]()
        headers = {path.parent: Header(path.parent) for path in state_dir.glob(f"run/*/{FOLDER}/wins")}
        ours = [folder for folder, header in headers.items() if header.key_check[0] == self.hash("")]
        if ours:
            folder = max(ours, key=lambda folder: headers[folder].current_at_s[0])
            progress = FeedProgress.read(folder)
            self.rely_on(Counts(folder, headers[folder]), progress.loaded, inf)
            if running_at_s is not None:
                self._is_stale = running_at_s > headers[folder].current_at_s[0] + TRUSTED_FOR_S
                self._loading = progress.cursors.keys() - progress.loaded

    def refusal(self, users: tuple[int, ...], cap: CampaignCap, now_s: float) -> Reason | None:
        if self._is_stale or cap.id in self._loading:
            return Reason.FREQUENCY_UNKNOWN
        if (bids := self._bids[cap.id]) >= min(cap.fewest, MOST_PER_KEY):
            return Reason.FREQUENCY_CAP
        left = copy(cap)
        left.limits, left.fewest = [(most - bids, per_s) for most, per_s in cap.limits], cap.fewest - bids
        return super().refusal(users, left, now_s) if self.covers(cap.id) else None

    def hold(self, user: int, cap: CampaignCap, now_s: float) -> None:
        self._bids[cap.id] += 1

    def release(self, user: int, campaign_id: str, bid_at_s: float) -> None:
        self._bids[campaign_id] -= 1
