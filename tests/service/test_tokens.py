from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evenbid_service.ledger.costs import cost_nanos, hold_nanos
from evenbid_service.tokens import KINDS, BidToken, Signer, pack_names, pack_numbers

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
TOKENS = dict(zip(KINDS, Signer("secret").sign(pack_numbers(*NUMBERS) + pack_names(*NAMES)), strict=True))


def test_a_token_of_format_1_is_read():
    token = (
        b"1BQAAAAAAAEAAgJgoF2UGAIBkAgAAAAAASOF6FK5H8T_NzMzMzEw-QAAAEIB00tpBAAAAAAAATkC4Rgs"
        b"A_____wYAw6l0w6kgJiA8Y28-AHdlYgAuF6i0EBsbKf2PR7q5XhdW"
    )
    assert Signer("secret").check(token, "win") == BidToken(*NUMBERS, *NAMES)


@pytest.mark.parametrize("made", KINDS)
@pytest.mark.parametrize("shown", KINDS)
def test_a_token_serves_its_own_kind_only(made, shown):
    assert (Signer("secret").check(TOKENS[made].encode(), shown) is not None) == (made == shown)


def test_another_secret_refuses_it():
    assert Signer("Secret").check(TOKENS["win"].encode(), "win") is None


def test_every_character_counts():
    token = TOKENS["win"].encode()
    for at in range(len(token)):
        for altered in (token[:at], token[:at] + bytes([token[at] ^ 1]) + token[at + 1 :]):
            assert Signer("secret").check(altered, "win") is None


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
