"""The decoders, on published strings, on strings written from the layouts, and on damaged ones."""

from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evenbid_service.privacy.bits import UnreadableSignal
from evenbid_service.privacy.gpp import split_sections, us_section_refusal
from evenbid_service.privacy.tcf import decode_tc_string
from tests.audience.consent import ALPHABET, gpp_string, spell, tc_string, us_section

# From the tests of IABTechLab/iabgpp-es, prebid/prebid-server and prebid/go-gdpr.
DISCLOSING = "CPTtLAAPTtLAAAKAAAENAAFgALwAAEAAAAAAAOgAgABgAAAA.IAoAAgABgAAEAQAAEAAA.d4AACEAAAAAA"
OLD_POLICY = "CPaYLJBPaYLJBIPAAAENCSCgAPAAAAAAAAAAGsQAQGsAAAAA.YAAAAAAAAAA"
POLICY_4 = "CPaYLJBPaYLJBIPAAAENCSEgAPAAAAAAAAAAGsQAQGsAAAAA"
RANGES = "COyfVVoOyfVVoADACHENAwCAAAAAAAAAAAAAE5QBgALgAqgD8AQACSwEygJyAnSAMABgAFkAgQCDASeAmYBOgAA"
RESTRICTING = "COwAdDhOwAdDhN4ABAENAPCgAAQAAv___wAAAFP_AAp_4AI6ACACAA"
CUT_SHORT = "CONciguONcjGKADACHENAOCIAC0ta__AACiQABwAQQ"
TWO_SECTIONS = "DBACNYA~CPXxRfAPXxRfAAfKABENB-CgAAAAAAAAAAYgAAAAAAAA~1YNN"
TEN = list(range(1, 11))

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def numbers(flags):
    return [number for number, flag in enumerate(f"{flags:024b}", 1) if flag == "1"]


def vendors(text, test):
    return [vendor for vendor in range(1, 900) if test(decode_tc_string(text, vendor))]


@pytest.mark.parametrize(
    ("text", "policy", "purposes", "interests", "with_consent", "with_interest"),
    [
        (DISCLOSING, 5, [1, 3, 4, 5, 6], [2], [11, 28, 29], []),
        (OLD_POLICY, 2, [1, 2, 3, 4], [], [856], []),
        (POLICY_4, 4, [1, 2, 3, 4], [], [856], []),
        (RANGES, 2, [], [], [23, 42, 126, 127, 128, 587, 613, 626], [24, 44, 129, 130, 131, 591, 614, 628]),
        (RESTRICTING, 2, [6, 23], list(range(1, 25)), TEN, TEN),
    ],
)
def test_published_consent_strings(text, policy, purposes, interests, with_consent, with_interest):
    decoded = decode_tc_string(text, 1)
    assert (decoded.policy, decoded.is_service_specific) == (policy, text != RANGES)
    assert (numbers(decoded.purpose_consents), numbers(decoded.purpose_interests)) == (purposes, interests)
    assert vendors(text, lambda each: each.vendor_has_consent) == with_consent
    assert vendors(text, lambda each: each.vendor_has_interest) == with_interest


def test_published_disclosures_restrictions_and_verdicts():
    assert vendors(DISCLOSING, lambda each: each.vendor_is_disclosed) == [11, 28, 29, 50, 60, 80]
    assert vendors(RESTRICTING, lambda each: each.restrictions) == [32]
    assert decode_tc_string(RESTRICTING, 32).restrictions == {(7, 1)}
    for text, may_cap in ((DISCLOSING, []), (OLD_POLICY, []), (POLICY_4, [856]), (RANGES, [])):
        assert vendors(text, lambda each: not each.refusal((1, 2), ())) == may_cap
    with pytest.raises(UnreadableSignal):
        decode_tc_string(CUT_SHORT, 1)


@pytest.mark.parametrize(
    ("text", "section", "refusal"),
    [
        (TWO_SECTIONS, 6, None),
        ("DBABTA~1YYN", 6, "opts out"),
        ("DBABLA~BVQqAAAAAgA.QA", 7, None),
        ("DBABLA~BVQqAAAAAgA.YA", 7, "Global Privacy Control"),
        ("DBABLA~CAAAVVVVVVRA.QA", 7, "child"),
        ("DBABLA~CVVVkkkkkpFY.YA", 7, "opts out"),
        ("DBABBg~BVWSSSVY.YA", 8, "opts out"),
    ],
)
def test_published_gpp_strings(text, section, refusal):
    sections = split_sections(text)
    assert list(sections) == ([2, 6] if text == TWO_SECTIONS else [section])
    found = us_section_refusal(section, sections[section])
    assert found is None if refusal is None else refusal in found


@pytest.mark.parametrize(
    ("sections", "version", "opt_outs", "children"),
    [
        ([7], 1, [18, 20, 22], [48, 50]),
        ([7], 2, [18, 20, 22], [56, 58, 60]),
        ([8], 1, [12, 14], [34, 36]),
        ([9, 16, 19, 22, 23], 1, [12, 14], [32]),
        ([10], 1, [12, 14], [30]),
        ([12, 13, 14, 20], 1, [12, 14], [32, 34, 36]),
        ([15], 1, [12, 14], [38, 40, 42]),
        ([17], 1, [12, 14], [34, 36, 38, 40, 42]),
        ([21], 1, [12, 14], [36, 38, 40, 42, 44]),
        ([11, 18], 1, [14, 16], [34]),
    ],
)
def test_the_fields_that_refuse_in_each_us_section(sections, version, opt_outs, children):
    for section in sections:
        for value, refusing in ((1, opt_outs + children), (2, children), (3, opt_outs + children)):
            texts = {at: us_section({at: value}, version) for at in range(6, 72, 2)}
            assert [at for at, text in texts.items() if us_section_refusal(section, text)] == refusing


def test_a_header_may_give_a_span_of_sections():
    header = spell(f"{3:06b}{1:06b}{2:012b}" + "0" + "011" + "1" + "1011" + "011")
    assert split_sections(f"{header}~a~b~c~d") == {2: "a", 6: "b", 7: "c", 8: "d"}


ids = st.sets(st.integers(1, 40), max_size=12)


@quick
@given(ids, ids, ids, ids, st.booleans(), st.integers(1, 45))
def test_what_is_written_is_read(with_consent, with_interest, restricted, disclosed, as_ranges, vendor):
    text = tc_string((1,), with_consent, (), with_interest, [(2, 0, restricted)], disclosed, 5, 1, as_ranges)
    read = decode_tc_string(text, vendor)
    assert (read.vendor_has_consent, read.vendor_has_interest, read.vendor_is_disclosed) == (
        vendor in with_consent,
        vendor in with_interest,
        vendor in disclosed,
    )
    assert read.restrictions == ({(2, 0)} if vendor in restricted else set())
    sections = {number: f"s{number}" for number in with_consent}
    assert split_sections(gpp_string(sections)) == sections


@pytest.mark.parametrize("as_ranges", [False, True])
def test_a_string_cut_anywhere_is_unreadable(as_ranges):
    text = tc_string(vendors=[3, 9, 10], restrictions=[(7, 0, [3])], as_ranges=as_ranges)
    for length in range(len(text)):
        with pytest.raises(UnreadableSignal):
            decode_tc_string(text[:length], 3)


@quick
@given(
    st.sampled_from([DISCLOSING, RANGES, RESTRICTING, TWO_SECTIONS, "DBABLA~BVQqAAAAAgA.QA"]),
    st.lists(st.tuples(st.integers(0, 90), st.integers(0, 3), st.text(ALPHABET + ".~= é\n", max_size=3))),
)
def test_damage_raises_nothing_but_unreadable(text, edits):
    for at, dropped, added in edits:
        text = text[:at] + added + text[at + dropped :]
        with suppress(UnreadableSignal):
            assert decode_tc_string(text, 28).purpose_consents < 2**24
        with suppress(UnreadableSignal):
            for section, body in split_sections(text).items():
                assert body in text
                us_section_refusal(section, body)
