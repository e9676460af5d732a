"""The prices that are believable in each currency. Rough sizes catch a wrong unit, and convert nothing."""

# What a US dollar buys, to within a factor of about two.
_CODES_BY_SIZE = {
    0.3: "BHD KWD OMR",
    1: "AUD AZN BAM BGN BMD BND BSD CAD CHF EUR GBP JOD KYD NZD PAB SGD USD",
    3: "AED BRL BYN FJD GEL ILS LYD MYR PEN PLN QAR RON SAR TND",
    10: "BOB BWP CNH CNY DKK GHS GTQ HKD MAD MOP NOK SEK TTD",
    30: "CZK EGP HNL MDL MUR MXN NAD NIO THB TRY TWD UAH UYU ZAR ZMW",
    100: "BDT DOP DZD ETB INR ISK JMD JPY KES KGS MKD MZN NPR PHP RSD RUB",
    300: "AMD CRC HUF KZT LKR PKR XAF XOF",
    1000: "AOA ARS CLP IQD KRW NGN RWF",
    3000: "COP KHR MMK MNT TZS UGX",
    10_000: "IDR PYG UZS",
    30_000: "IRR LAK LBP VND",
}
PER_DOLLAR = {code: size for size, codes in _CODES_BY_SIZE.items() for code in codes.split()}

USUAL_CPM = (0.1, 50.0)
"""Where the middle price of nearly every market lies, in dollars."""
BELIEVABLE_CPM = (0.02, 300.0)
"""Outside this, a middle price is taken for a mistake. It leaves room for a log in cents."""
HIGHEST_BID_CPM = 1000.0


def is_within(price_cpm: float, currency: str, dollars: tuple[float, float]) -> bool:
    """A currency of unknown size gets the benefit of the doubt at both ends."""
    small, large = (PER_DOLLAR.get(currency, size) for size in (min(_CODES_BY_SIZE), max(_CODES_BY_SIZE)))
    # A unit is wrong by a factor of a thousand, so the low end can allow for markets that are cheap.
    return dollars[0] * (small / 3 if small > 1 else small) <= price_cpm <= dollars[1] * large
