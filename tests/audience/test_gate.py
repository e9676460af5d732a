"""Which requests give up an id and their segments."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evenbid_service.openrtb.parse import parse_request
from evenbid_service.privacy.gate import FREQUENCY_CAP, PrivacyGate
from tests.audience.consent import VENDOR, gpp_string, tc_string, us_section

GATE = PrivacyGate(VENDOR)
IFA = "6D92078A-8246-4BA4-AE5B-76104861E7DC"
YES, NO = tc_string(), tc_string(vendors=[5])
OPTED_OUT, STAYED_IN = us_section({18: 1}), us_section({18: 2})


def request(fields, known=True):
    """`fields` maps dotted paths to values."""
    body = {"id": "r", "imp": [{"id": "1"}]}
    if known:
        body["user"] = {"buyeruid": "u1", "data": [{"segment": [{"id": "s"}]}]}
    for path, value in fields.items():
        *parents, key = path.split(".")
        node = body
        for parent in parents:
            node = node.setdefault(parent, {})
        node[key] = value
    return parse_request(json.dumps(body).encode())


def in_both_places(fields):
    older = {"user.consent": "user.ext.consent"}
    older |= {f"regs.{key}": f"regs.ext.{key}" for key in ("coppa", "gdpr", "us_privacy", "gpp", "gpp_sid")}
    yield request(fields)
    if not any(".ext" in path for path in fields):
        yield request({older.get(path, path): value for path, value in fields.items()})
        yield request(fields | {"at": "1"})  # A number in quotes takes the parser's other path.


def under_gdpr(consent):
    return {"regs.gdpr": 1, "user.consent": consent}


def with_gpp(sections, listed):
    return {"regs.gpp": gpp_string(sections), "regs.gpp_sid": listed}


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"regs.coppa": 0, "regs.gdpr": 0, "device.lmt": "0", "device.dnt": False, "device.ext.atts": 3},
        {"regs.coppa": None, "regs.us_privacy": "", "regs.gpp": "", "regs.gpp_sid": []},
        {"regs.ext": []},
        {"regs.gdpr": 0, "device.geo.country": "DEU", "user.consent": "rubbish"},
        {"device.geo.country": "USA", "user.consent": NO},
        {"device.geo.country": "FRA", "user.consent": YES},
        under_gdpr(YES),
        under_gdpr(tc_string(disclosed=[VENDOR], as_ranges=True) + "=="),
        under_gdpr(tc_string(restrictions=[(2, 1, [VENDOR]), (7, 0, [VENDOR]), (1, 0, [5])])),
        *({"regs.us_privacy": text} for text in ("1YNN", "1---", "1ynn", "1NNY")),
        with_gpp({7: STAYED_IN}, [7]),
        with_gpp({7: OPTED_OUT}, [-1]),
        with_gpp({2: NO, 6: "1YYN", 7: STAYED_IN}, "7"),
        with_gpp({2: YES}, [2]) | {"regs.gdpr": 1},
        with_gpp({2: NO, 7: STAYED_IN}, None) | {"regs.gdpr": 0},
        with_gpp({}, None),
        {"regs.gpp_sid": [2], "user.consent": YES},
        {"regs.gpp_sid": [6], "regs.us_privacy": "1YNN"},
        {"regs.ext.ccpa": 1, "regs.ext.consent": 1},
    ],
    ids=lambda fields: " ".join(fields),
)
def test_open(fields):
    for each in in_both_places(fields):
        assert GATE.user_id(each, "x") == "u1"
        assert GATE.segments(each)[0].segment[0].id == "s"


@pytest.mark.parametrize(
    ("fields", "why"),
    [
        *(({"regs.coppa": value}, "coppa") for value in (1, "1", True, "true", 2, "yes", [1, 0], {"a": 1})),
        ({"device.lmt": 1}, "lmt"),
        ({"device.lmt": "maybe"}, "lmt"),
        ({"device.dnt": True}, "dnt"),
        *(({"device.ext.atts": value}, "atts") for value in (0, 1, 2, "2", [3, 3])),
        ({"regs.ext.gpc": "1"}, "gpc"),
        ({"regs": "coppa=1"}, "unreadable"),
        *(({"device": value}, "unreadable") for value in ('{"lmt": 1}', [{"lmt": 1}, {}], 1)),
        ({"regs.ext": '{"gdpr": 1}'}, "unreadable"),
        ({"regs.gdpr": 1}, "no consent string"),
        ({"regs.gdpr": "perhaps", "user.consent": YES}, "gdpr"),
        ({"regs.gdpr": 0, "regs.ext.gdpr": 1}, "no consent string"),
        *(({"device.geo.country": code}, "no consent") for code in ("DEU", "gb", "UK", "NOR", "France")),
        ({"device.geo.country": "USA", "user.geo.country": "ITA"}, "no consent string"),
        ({"user.consent": NO}, "the vendor no consent"),
        (under_gdpr(NO), "the vendor no consent"),
        (under_gdpr(YES) | {"user.ext.consent": NO}, "the vendor no consent"),
        (under_gdpr(tc_string(purposes=(2, 4))), "purpose 1"),
        (under_gdpr(tc_string(policy=3)), "policy"),
        (under_gdpr(tc_string(service_specific=0)), "service-specific"),
        (under_gdpr(tc_string(disclosed=[5])), "disclose"),
        *((under_gdpr(tc_string(restrictions=[(1, kind, [VENDOR])])), "restriction") for kind in (0, 2, 3)),
        (under_gdpr(YES[:-4]), "cut short"),
        (under_gdpr("B" + YES[1:]), "version"),
        (under_gdpr(YES + "A" * 9000), "too long"),
        (under_gdpr({"tcf": YES}), "not text"),
        (under_gdpr(YES) | {"regs.us_privacy": "1YYN"}, "opts out"),
        *(({"regs.us_privacy": text}, "us_privacy") for text in ("1-y-", "1YN", "2YNN", "${US}", 1, 0)),
        (with_gpp({7: OPTED_OUT}, [7]), "opts out"),
        (with_gpp({7: OPTED_OUT}, None), "opts out"),
        (with_gpp({6: "1YYN", 7: STAYED_IN}, "6,7"), "opts out"),
        (with_gpp({7: STAYED_IN}, [7, 8]), "lacks a section"),
        (with_gpp({7: STAYED_IN}, ["seven"]), "gpp_sid"),
        (with_gpp({7: STAYED_IN[:5]}, [7]), "cut short"),
        *((with_gpp({section: us_section({})}, [section]), "cannot read") for section in (5, 24, 99)),
        (with_gpp({2: NO}, [2]) | {"regs.gdpr": 0}, "the vendor no consent"),
        (with_gpp({2: NO}, None), "the vendor no consent"),
        ({"regs.gpp_sid": [2]}, "no consent string"),
        ({"regs.gpp_sid": [6]}, "lacks a section"),
        ({"regs.gpp": "rubbish"}, "header"),
        ({"regs.ext.consent": 0}, "consent is 0"),
        ({"regs.ext.ccpa": 1}, "ccpa"),
    ],
    ids=lambda value: value if isinstance(value, str) else " ".join(value),
)
def test_refused(fields, why):
    for each in in_both_places(fields):
        assert (GATE.user_id(each, "x"), GATE.segments(each)) == ("", None)
        assert why in GATE.refusal(each, FREQUENCY_CAP)


def test_an_unreadable_user_may_have_refused_for_the_devices_id_too():
    assert GATE.user_id(request({"device.ifa": IFA, "user": f'{{"consent": "{NO}"}}'}), "x") == ""


def test_a_cap_and_segments_need_different_purposes():
    for purposes, uses in (((1, 2), ("u1", False)), ((1, 4), ("", True))):
        each = request(under_gdpr(tc_string(purposes=purposes)))
        assert (GATE.user_id(each, "x"), bool(GATE.segments(each))) == uses


def test_with_no_vendor_id_gdpr_always_refuses():
    assert "tcf_vendor_id" in PrivacyGate().refusal(request(under_gdpr(YES)), FREQUENCY_CAP)


def test_only_the_registered_basis_counts():
    by_interest = {"purposes": [1], "interests": [2], "interest_vendors": [VENDOR]}
    for fields, expected in (
        ({}, ["u1", ""]),
        (by_interest, ["", "u1"]),
        (by_interest | {"restrictions": [(2, 1, [VENDOR])]}, ["", ""]),
        (by_interest | {"restrictions": [(2, 2, [VENDOR])]}, ["", "u1"]),
    ):
        each = request(under_gdpr(tc_string(**fields)))
        assert [gate.user_id(each, "x") for gate in (GATE, PrivacyGate(VENDOR, [2]))] == expected


def test_which_id_is_taken():
    def id_of(exchange="x", **fields):
        paths = {"ifa": "device.ifa", "buyer": "user.buyeruid", "own": "user.id"}
        return GATE.user_id(request({paths[key]: value for key, value in fields.items()}, False), exchange)

    assert id_of(ifa=IFA, buyer="b", own="o") == id_of(ifa=IFA.lower()) == id_of(ifa=f" {IFA}") == IFA.lower()
    assert id_of(buyer="b", own="o") == id_of("y", buyer="b") != id_of(buyer="B")
    assert len({id_of(own="7"), id_of("y", own="7"), id_of(buyer="7")}) == 3
    assert id_of(own=7) == id_of(own="7") and id_of(own=IFA) == id_of(own=IFA.lower())
    for blank in (
        "00000000-0000-0000-0000-000000000000",
        "0" * 32,
        " ",
        "NULL",
        "${IFA}",
        "[IFA]",
        0,
        [1],
        True,
    ):
        assert id_of(ifa=blank, buyer=blank, own=blank) == ""
        assert id_of(ifa=blank, buyer="b") == "b"


anything = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-2, 9)
    | st.text("0126-_,[]~. \0YNyBCé١", max_size=5)
    | st.sampled_from([YES, "DBABTA~1YNN"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("gdpr"), inner),
    max_leaves=3,
)
KEYS = ("gdpr", "us_privacy", "gpp", "gpp_sid")
PATHS = [f"{place}.{key}" for place in ("regs", "regs.ext") for key in KEYS]
PATHS += ["regs.ext.consent", "regs.ext.ccpa", "user.consent", "device.ifa", "device.lmt", "device.ext.atts"]


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.dictionaries(st.sampled_from(PATHS), anything, max_size=4))
def test_no_value_breaks_the_gate_or_undoes_an_opt_out(fields):
    each = request(fields)
    assert bool(GATE.user_id(each, "x")) == (GATE.refusal(each, FREQUENCY_CAP) is None)
    for opt_out in ({"regs.coppa": 1}, {"regs.us_privacy": "1YYN"}, under_gdpr(NO)):
        assert GATE.user_id(request(fields | opt_out), "x") == ""
