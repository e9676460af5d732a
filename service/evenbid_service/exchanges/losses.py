"""Why a bid lost, from the code in a loss notice."""

from evenbid_service.reasons import LossReason

_BY_CODE = {
    **dict.fromkeys((1, 2), LossReason.EXCHANGE_ERROR),
    **dict.fromkeys((3, 4, 5, 9, 104), LossReason.BID_REJECTED),
    **dict.fromkeys((6, 7, 8, 10, *range(200, 300)), LossReason.CREATIVE_REJECTED),
    **dict.fromkeys((100, 101), LossReason.UNDER_FLOOR),
    102: LossReason.OUTBID,
    103: LossReason.LOST_TO_DEAL,
    201: LossReason.CREATIVE_PENDING,
}


def is_failed_review(text: str) -> bool:
    """Whether the code says that the creative awaits review or has failed it. Others may be one seller's."""
    return text.strip() in ("201", "202")


def read_loss_reason(text: str) -> LossReason:
    """From what an exchange wrote for `${AUCTION_LOSS}`: a code from OpenRTB's list of loss reasons."""
    text = text.strip()
    is_code = text.isascii() and text.isdecimal() and len(text) < 10
    return _BY_CODE.get(int(text), LossReason.UNKNOWN) if is_code else LossReason.UNKNOWN
