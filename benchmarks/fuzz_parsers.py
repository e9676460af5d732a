"""Coverage-guided fuzzing of the request and notice parsers. Needs `pip install atheris`.

python -m benchmarks.fuzz_parsers request|notice SECONDS

An exception other than a refusal, or a failed check, stops the run and prints the input.
"""

import gzip
import json
import random
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["evenbid_service"]):
    from evenbid_service.exchanges.prices import Unpriced
    from evenbid_service.http.body import GZIP_MAGIC, gunzip
    from evenbid_service.http.messages import HTTPError, Request
    from evenbid_service.ledger.costs import cost_nanos
    from evenbid_service.openrtb.parse import BadRequest
    from evenbid_service.tokens import KINDS, BidToken, Signer
    from tests.harness import SHARED
    from tests.openrtb.generate import bend, random_campaign, random_request, spoil
    from tests.openrtb.pipeline import RATES, Bidder, bids_of
    from tests.openrtb.test_prices import GUIDE, HUNDRED_MICROS, read_min_to_win, read_price

RNG = random.Random(0)
PRICE_CPM = 5.0
SIGNER = Signer("fuzz")
TOKENS = SIGNER.sign(BidToken(1, 1, 10**6, 1.0, 1.0, 1.8e9, 60.0, 1, 0, 0, "c", "s", "x", 15))


def request_target():
    campaigns = [random_campaign(RNG, number) for number in range(10)]
    rules = {"countries": "USA", "device_types": "mobile", "blocked_domains": "a.example", "segments": "1"}
    campaigns[0]["source"].append({"id": "ruled", "match": rules})
    bidder = Bidder(*campaigns, exchange={"interstitial_fill": 0.5})

    def check(body):
        with suppress(BadRequest, HTTPError):
            response, candidates, _ = bidder.answer(
                gunzip(body) if body[:2] == GZIP_MAGIC else body, PRICE_CPM
            )
            for bid in bids_of(response):
                assert 0 < bid["price"] * RATES.get(bid["cur"], 1) <= PRICE_CPM * (1 + 1e-15)
            assert all(
                0 <= candidate.floor_cpm <= PRICE_CPM and candidate.multiplier > 0 for candidate in candidates
            )

    seeds = [json.dumps(bend(RNG, random_request(RNG))).encode() for _ in range(100)]
    seeds += [path.read_bytes() for path in SHARED.glob("data/openrtb/requests/*/*.json")]
    return check, [*seeds, gzip.compress(seeds[0])]


def notice_target():
    def check(query):
        parameters = Request("GET", query, {}).parameters()
        token = parameters.get(b"t", b"")
        SIGNER.peek(token)
        for kind, signed in zip(KINDS, TOKENS, strict=True):
            assert (SIGNER.check(token, kind) is not None) == (token == signed.encode())
        for exchange in (None, GUIDE):
            price = read_price(parameters.get(b"price", b"").decode("latin-1"), exchange)
            assert isinstance(price, Unpriced) or 0 <= cost_nanos(price, 30.3, 1.08) < 2**63
            assert (read_min_to_win(parameters.get(b"min", b"").decode("latin-1"), exchange) or 0) >= 0

    prices = ["1.25", "1e-3", "", "AUDIT", "${AUCTION_PRICE}", "%24%7BX%7D", HUNDRED_MICROS]
    return check, [f"t={token}&min={price}&price={price}".encode() for token in TOKENS for price in prices]


def mutate(data, max_size, seed):
    """Half of the time, change values and keep the JSON valid, which changes to bytes seldom do."""
    if seed % 2:
        with suppress(ValueError, RecursionError):
            return json.dumps(spoil(random.Random(seed), json.loads(data))).encode()[:max_size]
    return atheris.Mutate(data, max_size)


def main():
    target, seconds = sys.argv[1:]
    check, seeds = {"request": request_target, "notice": notice_target}[target]()
    corpus = Path(tempfile.mkdtemp(prefix="evenbid-fuzz-"))
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    flags = [f"-max_total_time={int(seconds)}", "-seed=1", "-timeout=20", f"-artifact_prefix={corpus}/"]
    atheris.Setup([sys.argv[0], str(corpus), *flags], check, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
