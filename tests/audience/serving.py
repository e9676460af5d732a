"""A campaign that always bids, and an exchange's side of an auction with it."""

from itertools import count

_request_ids = count()


def campaign_text(id_="spring", keys="", match=""):
    return f"""
[[campaign]]
id = "{id_}"
budget = 100000
duration = "200d"
max_bid = 4
policy = "fluid"
learn = false
{keys}
[[campaign.source]]
id = "web"
rate = 0.01
price = {{ law = "uniform", low = 1, high = 4 }}
match = {{ {match} }}
[[campaign.creative]]
id = "ad"
width = 300
height = 250
markup = "<a href='https://example.com'>ad</a>"
adomain = ["example.com"]
"""


def write_config(folder, keys="", match="", top=""):
    (path := folder / "config.toml").write_text(top + campaign_text(keys=keys, match=match))
    return path


def request_body(user=None, slots=1, **fields):
    imps = [{"id": str(slot), "banner": {"w": 300, "h": 250}} for slot in range(slots)]
    return {
        "id": f"r{next(_request_ids)}",
        "imp": imps,
        **({"user": {"buyeruid": user}} if user else {}),
        **fields,
    }


def ask(service, user=None, exchange="default", **fields):
    """The bids, and the reason if there are none."""
    reply = service.request("POST", f"/openrtb2/{exchange}", request_body(user, **fields))
    assert reply.status in (200, 204), reply.body
    bids = [bid for seat in reply.json()["seatbid"] for bid in seat["bid"]] if reply.status == 200 else []
    return bids, reply.headers.get("x-no-bid-reason")


def notify(service, url, price=2):
    reply = service.request("GET", url.replace("${AUCTION_PRICE}", str(price)))
    assert reply.status == 204, reply.body
    return reply.headers["x-notice-outcome"]
