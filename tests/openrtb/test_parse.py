import json
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evenbid_service.openrtb.parse import (
    MAX_CONTAINERS,
    MAX_DEALS,
    MAX_DEPTH,
    MAX_IMPRESSIONS,
    BadRequest,
    parse_request,
)
from tests.openrtb.pipeline import Bidder, banner_request, campaign, creative


def parse(request):
    return parse_request(json.dumps(request).encode())


def nested(value, levels):
    for level in range(levels):
        value = [value] if level % 2 else {"a": value}
    return value


def depth(value):
    if isinstance(value, dict | list):
        return 1 + max(map(depth, value.values() if isinstance(value, dict) else value), default=0)
    return 0


awkward_text = st.text('[]{}"\\a', max_size=6)
awkward_json = st.recursive(
    awkward_text,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(awkward_text, inner, max_size=3),
    max_leaves=8,
)


@given(awkward_json, st.sampled_from(["r1", 17]))
@settings(derandomize=True, deadline=None, max_examples=100)
def test_the_depth_limit_is_exact_whatever_the_strings_hold(core, request_id):
    room = MAX_DEPTH - 1 - depth(core)
    assert parse(banner_request(id=request_id, ext=nested(core, room))).id == str(request_id)
    with pytest.raises(BadRequest, match="nested over 64"):
        parse(banner_request(id=request_id, ext=nested(core, room + 1)))


@pytest.mark.parametrize(
    ("limit", "build"),
    [
        (MAX_IMPRESSIONS, lambda count: {"id": "r", "imp": [{"id": str(n)} for n in range(count)]}),
        (MAX_IMPRESSIONS, lambda count: {"id": "r", "imp": [{"id": n} for n in range(count)]}),
        (MAX_DEALS, lambda count: banner_request({"pmp": {"deals": [{"id": str(n)} for n in range(count)]}})),
        (MAX_CONTAINERS, lambda count: banner_request(ext=[{}] * (count - 5))),
    ],
)
def test_limits_on_counts(limit, build):
    assert parse(build(limit)).imp
    with pytest.raises(BadRequest, match=str(limit)):
        parse(build(limit + 1))


@pytest.mark.parametrize(
    "body",
    [
        b"[" * 10**6,
        b'{"a":' * 200_000,
        ("[" * 400_000).encode("utf-16"),
        b'{"id":"r","imp":[' + b'{"id":"1"},' * 90_000 + b"{}]}",
        b'{"id":"r","imp":[' + b"1," * 490_000 + b"1]}",
        b'{"id":"r","imp":[{"id":"1"}],"bcat":[' + b"1," * 490_000 + b"1]}",
        b'{"id":' + b"9" * 900_000 + b',"imp":[{"id":"1"}]}',
        b'"[' * 500_000,
    ],
    ids=lambda body: repr(body[-12:]),
)
def test_a_megabyte_of_mischief_is_refused_in_bounded_memory(body):
    tracemalloc.start()
    try:
        with pytest.raises(BadRequest):
            parse_request(body)
        assert tracemalloc.get_traced_memory()[1] < 40 * 2**20
    finally:
        tracemalloc.stop()


def test_a_long_clean_block_list_is_honoured_to_its_end():
    blocked = [f"advertiser{number}.example" for number in range(30_000)]
    assert Bidder(campaign()).answer(banner_request(id=17, badv=blocked))[0]
    assert Bidder(campaign()).answer(banner_request(id=17, badv=[*blocked, "example.com"]))[2] == ["blocked"]


def test_a_native_request_has_the_same_depth_limit():
    request = {"id": "r", "imp": [{"id": "1", "native": {"request": "[" * 100_000}}]}
    assert Bidder(campaign(creative=[creative("native")])).answer(request)[2] == ["invalid_impression"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "latin-1"])
def test_encodings(encoding):
    text = json.dumps(banner_request(id="café"), ensure_ascii=False)
    assert parse_request(text.encode(encoding)) == parse(banner_request(id="café"))


def test_half_an_emoji_in_a_field_that_is_not_read_costs_no_bid():
    assert parse(banner_request(site={"name": "cut \ud83d"})).imp == parse(banner_request()).imp


@pytest.mark.parametrize(("sent", "is_test"), [(1, True), (True, True), ("1", True), (0, False), (2, False)])
def test_only_a_plain_test_flag_makes_an_auction_free(sent, is_test):
    assert parse(banner_request(test=sent)).test is is_test


@pytest.mark.parametrize("filler", [".", "*.", "a:", "@", "/", "é,"])
def test_a_long_odd_entry_does_not_hide_the_next(filler):
    request = banner_request(badv=[filler * 100_000, "https://user@www.example.com.:80/"])
    assert Bidder(campaign()).answer(request)[2] == ["blocked"]
