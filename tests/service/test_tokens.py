from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evenbid_service.ledger.costs import cost_nanos, hold_nanos
from evenbid_service.tokens import ALL_KINDS, KINDS, BidToken, Signer

NUMBERS = (
    2**62 + 5,
    1_800_000_000_000_000,
    156_800,
    1.08,
    30.3,
    1_800_000_000.25,
    60.0,
    739_000,
    2**32 - 1,
    6,
)
NAMES = ("été & <co>", "web", "")
BID = BidToken(
    *NUMBERS, *NAMES, 15, 7200, 86400, "ad", "a.example", "FRA", "d\0", 0.01, b"\0\xff", 2**64 - 1, 60
)
TOKENS = dict(zip(KINDS, Signer("secret").sign(BID), strict=True))
TOKENS["click"] = Signer("secret").click_token(TOKENS["win"])


def test_a_token_of_format_1_is_read():
    token = (
        b"1BQAAAAAAAEAAgJgoF2UGAIBkAgAAAAAASOF6FK5H8T_NzMzMzEw-QAAAEIB00tpBAAAAAAAATkC4Rgs"
        b"A_____wYAw6l0w6kgJiA8Y28-AHdlYgAuF6i0EBsbKf2PR7q5XhdW"
    )
    assert Signer("secret").check(token, "win") == BidToken(*NUMBERS, *NAMES)


@pytest.mark.parametrize("made", ALL_KINDS)
@pytest.mark.parametrize("shown", ALL_KINDS)
def test_a_token_serves_its_own_kind_only(made, shown):
    assert Signer("secret").check(TOKENS[made].encode(), shown) == (BID if made == shown else None)


def test_another_secret_refuses_it():
    assert Signer("Secret").check(TOKENS["win"].encode(), "win") is None


def test_the_old_and_the_new_secret_accept_each_others_tokens():
    old, new, stranger = Signer("secret"), Signer("new", "secret"), Signer("other")
    assert new.check(TOKENS["win"].encode(), "win") == BID
    assert new.verify(b"data", b"purpose", old.mac(b"data", b"purpose")[:8])
    assert not new.verify(b"data", b"another", old.mac(b"data", b"purpose")[:8])
    token = new.sign(BID)[0].encode()
    assert old.check(token, "win") is None
    assert [each.accept(new.handover()) for each in (old, old, new, stranger)] == [True, False, False, False]
    assert (old.check(token, "win"), stranger.check(token, "win")) == (BID, None)
    assert not old.accept("")


def test_every_character_counts():
    token = TOKENS["win"].encode()
    for at in range(len(token)):
        for altered in (token[:at], token[:at] + bytes([token[at] ^ 1]) + token[at + 1 :]):
            assert Signer("secret").check(altered, "win") is None
            assert isinstance(Signer.peek(altered), BidToken | None)


def test_costs_are_exact():
    assert hold_nanos(0.1568, 1.0, 1.0) == 156_800
    assert hold_nanos(2.5, 30.3, 1.0) == 75_750_000
    assert hold_nanos(0.000001, 0.1, 1.08) == 1
    assert cost_nanos(Decimal("0.30000000000000004"), 1.0, 1.0) == 300_000


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 10**14), st.floats(1e-3, 1e3), st.floats(1e-5, 1e3))
def test_a_win_at_the_bid_never_costs_more_than_its_hold(micros, multiplier, rate):
    for terms in ((multiplier, rate), (1.0, 1.0)):
        assert 0 <= hold_nanos(micros / 10**6, *terms) - cost_nanos(Decimal(micros) / 10**6, *terms) <= 1
