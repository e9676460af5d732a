"""The parts of a bid request that bear on a bid, under the specification's names.

The types are the whole of the parser's knowledge: coerce.py reads them to put malformed values right.
A number that is absent is 0 unless the difference matters.
"""

from typing import Annotated, Any, TypeVar

from msgspec import Meta, Struct, field

T = TypeVar("T")
Int = Annotated[int, Meta(ge=-(2**53), le=2**53)]
Number = Annotated[float, Meta(ge=-1e15, le=1e15)]
Flag = Annotated[int, Meta(ge=-(2**53), le=2**53, extra={"flag": True})]
Chance = Annotated[float, Meta(ge=0, le=1)]
Id = Annotated[str, Meta(min_length=1, max_length=1024)]
Currency = Annotated[str, Meta(max_length=16)]
Few = Annotated[tuple[T, ...], Meta(max_length=500)]
"""A list that is read through for each creative, and so must be short."""
Droppable = Annotated[T, Meta(extra={"droppable": True})]
"""Restricts nothing, or can be declined alone: if unreadable, it counts as absent."""
Extension = Annotated[T, Meta(extra={"extension": True})]
"""Anyone's to fill: only an object is looked into."""
AsSent = Any
"""Any JSON, None if absent. Its one reader, such as the privacy gate, judges what it can't understand."""
MULTIPLIERS = (1e-6, 1e9)
Multiplier = Annotated[float, Meta(ge=MULTIPLIERS[0], le=MULTIPLIERS[1])]


class Size(Struct, gc=False):
    """An entry of `banner.format`."""

    w: Int = 0
    h: Int = 0
    wratio: Int = 0
    hratio: Int = 0
    wmin: Int = 0


class Medium(Struct, gc=False):
    """What banners, players and native slots have in common."""

    battr: Few[Int] = ()
    api: Few[Int] = ()


class Banner(Medium):
    """A slot for HTML."""

    format: Few[Size] = ()
    w: Int = 0
    h: Int = 0
    wmin: Int = 0
    hmin: Int = 0
    wmax: Int = 0
    hmax: Int = 0
    btype: Few[Int] = ()
    expdir: Few[Int] = ()
    pos: Droppable[Int] = 0
    mimes: tuple[str, ...] = ()


class DurationFloor(Struct, gc=False):
    """The floor for ads of `mindur` to `maxdur` seconds."""

    mindur: Number = 0.0
    maxdur: Number = 0.0
    bidfloor: Number = 0.0


class Player(Medium):
    """A video or audio slot."""

    mimes: tuple[str, ...] = ()
    minduration: Number = 0.0
    maxduration: Number = 0.0
    maxextended: Droppable[Number] = 0.0
    poddur: Number = 0.0
    podid: Droppable[str] = ""
    poddedupe: Few[Int] = ()
    rqddurs: Few[Number] = ()
    protocols: Few[Int] = ()
    protocol: Few[Int] = ()
    """OpenRTB 2.1's name for `protocols`."""
    w: Int = 0
    h: Int = 0
    pos: Droppable[Int] = 0
    linearity: Int = 0
    skip: Flag | None = None
    skipmin: Number = 0.0
    skipafter: Number = 0.0
    boxingallowed: Flag = 1
    delivery: Few[Int] = ()
    companionad: Droppable[Few[Droppable[Banner]]] = ()
    companiontype: Few[Int] = ()
    minbitrate: Number = 0.0
    maxbitrate: Number = 0.0
    mincpmpersec: Number = 0.0
    durfloors: Few[DurationFloor] = ()


class Native(Medium):
    """A native slot. `request` is read by native.py, and only if a native creative could bid."""

    request: Annotated[str, Meta(extra={"json": True})] = ""
    ver: Droppable[str] = ""


class DealExt(Struct, gc=False):
    """`guaranteed` is a spelling of `guar` from before OpenRTB 2.6. `billing_id` is Google's."""

    guaranteed: Droppable[Flag] = 0
    billing_id: AsSent = None


class Deal(Struct, gc=False):
    """Terms agreed between a seller and some buyers."""

    id: Id
    at: Int = 0
    bidfloor: Number = 0.0
    bidfloorcur: Currency = "USD"
    mincpmpersec: Number = 0.0
    durfloors: Few[DurationFloor] = ()
    wseat: tuple[str, ...] = ()
    wseats: tuple[str, ...] = ()
    """A spelling of `wseat` found in the wild."""
    wadomain: tuple[str, ...] = ()
    guar: Droppable[Flag] = 0
    ext: Extension[DealExt | None] = None


class Pmp(Struct, gc=False):
    """An impression's deals."""

    private_auction: Flag = 0
    deals: tuple[Droppable[Deal], ...] = ()


class Quantity(Struct, gc=False):
    """How many impressions one play on a public screen is billed as."""

    multiplier: Multiplier | None = None


class Metric(Struct, gc=False):
    """The seller's forecast for an impression, such as its chance of being seen."""

    type: Droppable[str] = ""
    value: Droppable[Number | None] = None


class ImpExt(Struct, gc=False):
    """The extensions of an impression that evenbid reads."""

    conversion_rate: Chance | None = None
    conversion_rates: dict[str, Chance] | None = None
    """By campaign id. Each overrides `conversion_rate`."""
    qty: Extension[Quantity | None] = None
    totalaud: Multiplier | None = None
    billing_id: AsSent = None
    excluded_creatives: AsSent = None


class Imp(Struct, gc=False):
    """One impression on offer."""

    id: Id
    banner: Banner | None = None
    video: Player | None = None
    audio: Player | None = None
    native: Native | None = None
    pmp: Pmp | None = None
    qty: Quantity | None = None
    ext: Extension[ImpExt | None] = None
    bidfloor: Number = 0.0
    bidfloorcur: Currency = "USD"
    secure: Flag = 0
    instl: Droppable[Flag] = 0
    exp: Droppable[Number] = 0.0
    dt: Droppable[Number] = 0.0
    """When it will be shown, in milliseconds since the epoch."""
    metric: Droppable[Few[Droppable[Metric]]] = ()
    # These three belong elsewhere, but are sent here too, and mean the same.
    badv: tuple[str, ...] = ()
    bcat: tuple[str, ...] = ()
    battr: Few[Int] = ()


class SkippedImp(Imp):
    """Stands in for an impression whose meaning is not plain. It offers no format."""

    problem: str = ""


class Content(Struct, gc=False):
    """The article, programme or track that the ad appears with."""

    cat: Droppable[tuple[str, ...]] = ()
    cattax: Droppable[Int] = 0
    language: Droppable[str] = ""
    langb: Droppable[str] = ""


class Place(Struct, gc=False):
    """A site, an app or a public screen."""

    domain: Droppable[str] = ""
    page: Droppable[str] = ""
    bundle: Droppable[str] = ""
    storeurl: Droppable[str] = ""
    cat: Droppable[tuple[str, ...]] = ()
    sectioncat: Droppable[tuple[str, ...]] = ()
    pagecat: Droppable[tuple[str, ...]] = ()
    cattax: Droppable[Int] = 0
    content: Droppable[Content | None] = None


class Screen(Place):
    """A public screen. `impmultiply` is a spelling of `imp.qty.multiplier` from before OpenRTB 2.6."""

    impmultiply: AsSent = None


class Geo(Struct, gc=False):
    """A location."""

    country: Droppable[str] = ""
    region: Droppable[str] = ""
    city: Droppable[str] = ""
    metro: Droppable[str] = ""
    zip: Droppable[str] = ""


class InterstitialFill(Struct, gc=False):
    """The least part of an interstitial that a banner must cover, in percent."""

    minwidthperc: Annotated[float, Meta(ge=0, le=100)]
    minheightperc: Annotated[float, Meta(ge=0, le=100)]


class PrebidDevice(Struct, gc=False):
    """What Prebid's mobile libraries add."""

    interstitial: Droppable[InterstitialFill | None] = None


class DeviceExt(Struct, gc=False):
    """`atts` is the answer to Apple's tracking prompt."""

    atts: AsSent = None
    dooh: Extension[Screen | None] = None
    prebid: Extension[PrebidDevice | None] = None


class Device(Struct, gc=False):
    """What the ad would be shown on."""

    geo: Droppable[Geo | None] = None
    devicetype: Droppable[Int] = 0
    w: Droppable[Int] = 0
    h: Droppable[Int] = 0
    ua: Droppable[str] = ""
    os: Droppable[str] = ""
    language: Droppable[str] = ""
    langb: Droppable[str] = ""
    ifa: AsSent = None
    lmt: AsSent = None
    dnt: AsSent = None
    ext: Extension[DeviceExt | None] = None


class Segment(Struct, gc=False):
    """An audience that the user belongs to."""

    id: Droppable[str] = ""


class Data(Struct, gc=False):
    """One provider's segments."""

    id: Droppable[str] = ""
    name: Droppable[str] = ""
    segment: tuple[Droppable[Segment], ...] = ()


class UserExt(Struct, gc=False):
    """Where OpenRTB 2.5 puts the consent string."""

    consent: AsSent = None


class User(Struct, gc=False):
    """The audience. Its ids and segments are read through the privacy gate."""

    geo: Droppable[Geo | None] = None
    data: Droppable[tuple[Droppable[Data], ...]] = ()
    id: AsSent = None
    buyeruid: AsSent = None
    consent: AsSent = None
    ext: Extension[UserExt | None] = None


class DsaTerms(Struct, gc=False):
    """What the seller asks under the EU's Digital Services Act."""

    dsarequired: Int = 0
    pubrender: Int | None = None


class RegsExt(Struct, gc=False):
    """The signals in their OpenRTB 2.5 places, Global Privacy Control, and AppLovin's two flags."""

    coppa: AsSent = None
    gdpr: AsSent = None
    us_privacy: AsSent = None
    gpp: AsSent = None
    gpp_sid: AsSent = None
    gpc: AsSent = None
    ccpa: AsSent = None
    dsa: DsaTerms | None = None
    consent: AsSent = None


class Regs(Struct, gc=False):
    """The laws that apply to a request, and the user's choices under them."""

    coppa: AsSent = None
    gdpr: AsSent = None
    us_privacy: AsSent = None
    gpp: AsSent = None
    gpp_sid: AsSent = None
    ext: RegsExt | None = None


class UnreadableDevice(Device):
    """Stands in for a `device` that cannot be read, which may have held an opt-out."""


class UnreadableUser(User):
    """Stands in for a `user` that cannot be read, which may have held a refusal of consent."""


class UnreadableRegs(Regs):
    """Stands in for a `regs` that cannot be read, which may have held an opt-out."""


class RequestExt(Struct, gc=False):
    """The extensions of a request that evenbid reads."""

    dooh: Extension[Screen | None] = None
    bid_feedback: AsSent = None


class BidRequest(Struct, gc=False):
    """One auction, or several that share their context."""

    id: Id
    imp: tuple[Imp, ...]
    site: Droppable[Place | None] = None
    app: Droppable[Place | None] = None
    dooh: Droppable[Screen | None] = None
    device: Droppable[Device | None] = None
    user: Droppable[User | None] = None
    regs: Regs | None = None
    test_code: Flag = field(default=0, name="test")
    at: Int = 0
    tmax: Droppable[Number] = 0.0
    cur: tuple[str, ...] = ()
    wseat: tuple[str, ...] = ()
    bseat: tuple[str, ...] = ()
    wlang: tuple[str, ...] = ()
    wlangb: tuple[str, ...] = ()
    acat: tuple[str, ...] = ()
    bcat: tuple[str, ...] = ()
    cattax: Int = 0
    badv: tuple[str, ...] = ()
    bapp: tuple[str, ...] = ()
    ext: Extension[RequestExt | None] = None

    @property
    def test(self) -> bool:
        """Whether the auction is not billable. Under an unknown code it may be."""
        return self.test_code == 1
