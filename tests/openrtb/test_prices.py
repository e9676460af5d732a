"""The encrypted vectors are Google's: the first three from its guide "Decrypt Price Confirmations",
the last from DoubleClickCryptoTest.java in google/openrtb-doubleclick (Apache-2.0)."""

import string
from decimal import Decimal
from urllib.parse import unquote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evenbid_service.exchanges.prices import (
    MAX_PRICE_CPM,
    PriceFormat,
    PriceReader,
    Unpriced,
    unreadable_macro,
)
from evenbid_service.exchanges.settings import Exchange


def read_price(text, exchange, method=PriceReader.price):
    form = PriceFormat.from_code(PriceFormat.of(exchange).code)
    return method(PriceReader([exchange] if exchange else []), text, form, exchange.id if exchange else "")


def read_min_to_win(text, exchange):
    return read_price(text, exchange, PriceReader.min_to_win)


def encrypting(encryption_key, integrity_key):
    keys = {"encryption_key": encryption_key, "integrity_key": integrity_key}
    return Exchange(id="google", price_unit="impression_micros", price_macro="%%WINNING_PRICE%%", **keys)


GUIDE = encrypting(
    "skU7Ax_NL5pPAFyKdkfZjZz2-VhIN8bjj1rVFOaJ_5o=", "arO23ykdNqUQ5LEoQ0FVmPkBd7xB5CO89PDZlSjpFxo="
)
LIBRARY = encrypting(
    "sIxwz7yw62yrfoLGt12lIHKuYrK/S5kLuApI2BQe7Ac=", "v3fsVcMBMMHYzRhi7SpM0sdqwzvAxM6KPTu9OtVod5I="
)
HUNDRED_MICROS = "YWJjMTIzZGVmNDU2Z2hpN7fhCuPemCce_6msaw"


@pytest.mark.parametrize(
    ("exchange", "text", "micros"),
    [
        (GUIDE, HUNDRED_MICROS, 100),
        (GUIDE, "YWJjMTIzZGVmNDU2Z2hpN7fhCuPemCAWJRxOgA", 1900),
        (GUIDE, "YWJjMTIzZGVmNDU2Z2hpN7fhCuPemC32prpWWw", 2700),
        (LIBRARY, "OG46wAAMCggBI0VniavN7-mNy0VTKPbB3o5CMQ==", 1_200_000),
    ],
)
def test_googles_vectors(exchange, text, micros):
    assert read_price(text, exchange) == Decimal(micros) / 1000


def test_an_altered_price_the_wrong_key_or_a_plain_number_is_refused():
    for position in range(len(HUNDRED_MICROS) - 1):
        for letter in set(string.ascii_letters) - {HUNDRED_MICROS[position]}:
            altered = HUNDRED_MICROS[:position] + letter + HUNDRED_MICROS[position + 1 :]
            assert read_price(altered, GUIDE) is Unpriced.INVALID
    assert read_price(HUNDRED_MICROS, LIBRARY) is Unpriced.INVALID
    assert read_price("100", GUIDE) is Unpriced.INVALID


@pytest.mark.parametrize(
    ("unit", "text"),
    [
        ("cpm", "1.100001"),
        ("cpm_micros", "1100001"),
        ("impression", "1.100001E-3"),
        ("impression_micros", "1100.001"),
    ],
)
def test_units_are_converted_exactly(unit, text):
    assert read_price(text, Exchange(id="x", price_unit=unit)) == Decimal("1.100001")


@pytest.mark.parametrize("exchange", [None, GUIDE])
def test_words_in_place_of_a_price(exchange):
    for text in ("", " ", "UNKNOWN", "${AUCTION_PRICE}", "%24%7BAUCTION_PRICE%7D", "%%WINNING_PRICE%%"):
        assert read_price(text, exchange) is Unpriced.UNKNOWN
    assert read_price("AUDIT", exchange) is Unpriced.AUDIT
    for text in ("-1", "nan", "inf", "1e99", "1,5", "1_0", "0x10", "١", "1.2.3", "9" * 5000):
        assert read_price(text, exchange) is Unpriced.INVALID


def test_an_unfilled_macro_that_percent_decoding_has_changed():
    assert (
        read_price(unquote("%%DEAL_PRICE%%", "latin-1"), Exchange(id="x", price_macro="%%DEAL_PRICE%%"))
        is Unpriced.UNKNOWN
    )


@pytest.mark.parametrize(
    ("text", "price"),
    [
        *(("MS41", "1.5"), ("MS4yNQ==", "1.25"), ("MS4yNQ", "1.25"), ("1.5", "1.5"), ("1500", "1500")),
        *(("QVVESVQ=", Unpriced.AUDIT), ("${AUCTION_PRICE:B64}", Unpriced.UNKNOWN), ("", Unpriced.UNKNOWN)),
        *(("LTE=", Unpriced.INVALID), ("M", Unpriced.INVALID)),
    ],
)
def test_a_price_in_base64(text, price):
    exchange = Exchange(id="x", price_macro="${AUCTION_PRICE:B64}")
    assert read_price(text, exchange) == (Decimal(price) if isinstance(price, str) else price)
    assert read_min_to_win("12", exchange) == 12


@pytest.mark.parametrize("key", ["win_macros", "billing_macros", "loss_macros", "markup_macros"])
def test_one_urls_own_macro_is_read_and_checked_like_the_usual_one(key):
    encoded = Exchange(id="x", **{key: {"price": "${AUCTION_PRICE:B64}", "min_to_win": "${MIN:B64}"}})
    for text in ("MS41", "1.5"):
        assert read_price(text, encoded) == read_min_to_win(text, encoded) == 1.5
    assert f"{key}.price" in unreadable_macro(Exchange(id="x", **{key: {"price": "${AUCTION_PRICE:HEX}"}}))
    # The preset's unit, micros an impression, is that of its encrypted macro.
    assert read_price("1.5", Exchange(id="x", preset="openx", **{key: {"price": "${AUCTION_PRICE}"}})) == 1.5


def test_a_price_is_read_with_the_keys_of_its_bid_or_with_those_that_replaced_them():
    reader, before = PriceReader([GUIDE]), PriceFormat.of(GUIDE)
    reader.follow([LIBRARY])
    assert reader.price(HUNDRED_MICROS, before, "google") == Decimal("0.1")
    assert reader.price("OG46wAAMCggBI0VniavN7-mNy0VTKPbB3o5CMQ", before, "google") == 1200
    assert PriceReader([GUIDE]).price(HUNDRED_MICROS, before, "its old name") == Decimal("0.1")


def test_keys_that_were_given_after_the_bid_bring_their_unit():
    before = PriceFormat.of(Exchange(id="google", preset="google", win_macros={"price": "${AUCTION_PRICE}"}))
    for text in (HUNDRED_MICROS, "0.1"):
        assert PriceReader([GUIDE]).price(text, before, "google") == Decimal("0.1")


def test_macros_that_can_never_be_read():
    def is_refused(macro):
        return bool(unreadable_macro(Exchange(id="x", price_macro=macro)))

    assert all(map(is_refused, ["${AUCTION_PRICE:HEX}", "${AUCTION_ID}", "AUCTION_PRICE", "1.5", "${PRICE"]))
    assert not any(map(is_refused, ["${AUCTION_PRICE}", "${AUCTION_PRICE:b64}", "%%WIN%%", "[PRICE]"]))


def test_the_minimum_to_win():
    assert read_min_to_win("900", Exchange(id="x", price_unit="impression_micros")) == 0.9
    assert read_min_to_win(HUNDRED_MICROS, GUIDE) == 0.1
    assert read_min_to_win("0.9", GUIDE) == 0.9
    assert [read_min_to_win(text, None) for text in ("", "${AUCTION_MIN_TO_WIN}", "AUDIT", "-1")] == [
        None
    ] * 4


@given(
    st.text("${}%AUDIT_é\0 9")
    | st.text("0123456789.eE+-", max_size=9)
    | st.text("Aa0_-+/ =.", min_size=38, max_size=40)
)
@settings(derandomize=True, deadline=None, max_examples=300)
def test_any_text_is_a_price_in_range_or_is_named(text):
    for exchange in (None, GUIDE):
        price = read_price(text, exchange)
        assert isinstance(price, Unpriced) or 0 <= price <= MAX_PRICE_CPM
