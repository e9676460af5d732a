"""Small configurations, and requests to go with them."""

EXPONENTIAL = 'rate = 10\nprice = { law = "exponential", mean = 0.5 }'


def campaign(id="spring", *, budget=50, flight='duration = "1d"', max_bid=10, keys="", source=EXPONENTIAL):
    return f"""
[[campaign]]
id = '{id}'
budget = {budget}
{flight}
max_bid = {max_bid}
learn = false
{keys}
[[campaign.source]]
id = "web"
{source}
[[campaign.creative]]
id = "banner"
width = 300
height = 250
markup = "<a href='https://example.com'>ad</a>"
adomain = ["example.com"]
"""


def flat(id="spring", *, price=2, **keys):
    """A campaign that can buy everything, and so always bids `price`."""
    return campaign(
        id, max_bid=price, source='rate = 1e-6\nprice = { law = "exponential", mean = 0.5 }', **keys
    )


def banner_request(imp=(), **keys):
    return {"id": "r", "imp": [{"id": "1", "banner": {"w": 300, "h": 250}, **dict(imp)}], **keys}


def openrtb(service, request=None, exchange="default", **options):
    """The reply, asking again while a busy machine makes the grant late."""
    while True:
        reply = service.http.post(f"/openrtb2/{exchange}", json=request or banner_request(), **options)
        if reason(reply) != "grant_pending":
            return reply


def first_bid(reply):
    assert reply.status_code == 200, (reply.status_code, reply.headers)
    return reply.json()["seatbid"][0]["bid"][0]


def reason(reply):
    return reply.headers.get("x-no-bid-reason")
