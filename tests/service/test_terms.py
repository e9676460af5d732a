"""A bill is settled on the terms of its bid, whatever has changed since."""

import pytest

from evenbid_service.ledger.records import BILLS_TO_TRUST
from evenbid_solver.errors import EvenbidError
from tests.harness import evenbid
from tests.openrtb.test_prices import GUIDE, HUNDRED_MICROS
from tests.service.configs import flat
from tests.service.shop import Shop

OLD, NEW = "old" * 12, "new" * 12
KEYS = f'encryption_key = "{GUIDE.encryption_key}"\nintegrity_key = "{GUIDE.integrity_key}"'


def exchange(keys="", id="x"):
    return f'[[exchange]]\nid = "{id}"\n{keys}\n' + flat(price=2)


@pytest.mark.parametrize(
    ("before", "price", "after"),
    [
        ("", "0.1", exchange(id="renamed")),
        ('price_unit = "cpm_micros"', "100000", exchange()),
        ("", "0.1", exchange(f'price_unit = "impression_micros"\n{KEYS}')),
        ('price_macro = "${AUCTION_PRICE:B64}"', "MC4x", exchange('charge_on = "billing"')),
        (f'price_unit = "impression_micros"\n{KEYS}', HUNDRED_MICROS, exchange(id="renamed")),
    ],
    ids=["renamed", "unit", "keys added", "encoding", "keys removed"],
)
def test_a_change_of_terms_leaves_open_bids_alone(tmp_path, before, price, after):
    with Shop(tmp_path, exchange(before)) as shop:
        bid = shop.bid("x")
        shop.change(after)
        assert shop.notify(bid["nurl"], price) == "charged"
        assert shop.books("spent", "estimated_wins") == (0.0001, 0)
        assert shop.report("by=exchange", "exchange") == [("x",)]


def test_won_bids_that_wait_for_their_bills_fill_the_budget(tmp_path):
    config = '[[exchange]]\nid = "x"\ncharge_on = "billing"\nbilling_window = "1h"\n' + flat(budget=0.01)
    with Shop(tmp_path, config) as shop:
        bills = []
        for _ in range(15):
            if isinstance(bid := shop.bid("x"), dict) and bid["price"] == 2:
                assert shop.notify(bid["nurl"], 2) == "noted"
                bills.append(bid["burl"])
            shop.wait(200)
        assert [shop.notify(url, 2) for url in bills] == ["charged"] * 5
        assert shop.books("spent", "late_wins") == (0.01, 0)


def test_won_bids_are_held_in_full_until_bills_have_kept_to_their_prices(tmp_path, caplog):
    with Shop(tmp_path, '[[exchange]]\nid = "x"\ncharge_on = "billing"\n' + flat(budget=100)) as shop:

        def held_until_billed(bill_cpm):
            bid = shop.bid("x")
            shop.notify(bid["nurl"], 0.5)
            shop.wait(90)
            (held,) = shop.books("held")
            shop.notify(bid["burl"], bill_cpm)
            return held

        assert {held_until_billed(0.5) for _ in range(BILLS_TO_TRUST)} == {0.002}
        assert [held_until_billed(cpm) for cpm in (0.4, 0.6, 2, 0.5)] == [0.0005, 0.0005, 0.002, 0.002]
        assert shop.books("late_wins") == (1,)
    assert sum("above its win's price" in record.message for record in caplog.records) == 1


def test_services_restart_one_by_one_with_a_new_secret(tmp_path, monkeypatch, caplog):
    def node(name, secret, previous=""):
        monkeypatch.setenv("EVENBID_SECRET", secret)
        monkeypatch.setenv("EVENBID_PREVIOUS_SECRET", previous)
        return Shop(tmp_path, flat(), name, ledger=f"sqlite://{tmp_path}/books.sqlite3")

    with node("waiting", OLD) as waiting:
        old_bid = waiting.bid()
        with pytest.raises(EvenbidError, match="EVENBID_PREVIOUS_SECRET"), node("restarted", NEW):
            pass
        with node("restarted", NEW, OLD) as restarted:
            waiting.upkeep()
            new_bid = restarted.bid()
            assert restarted.notify(old_bid["burl"], 1) == waiting.notify(new_bid["nurl"], 1) == "charged"
        assert "restart this one" in caplog.text
    with pytest.raises(EvenbidError, match="secret differs"), node("waiting", OLD):
        pass
    with node("waiting", NEW) as finished:
        assert [finished.notify(bid["burl"], 1) for bid in (old_bid, new_bid)] == [403, "noted"]
    assert "give the old one as EVENBID_PREVIOUS_SECRET" in caplog.text


def test_check_refuses_a_macro_that_cannot_be_read_and_warns_of_a_short_secret(tmp_path, monkeypatch):
    monkeypatch.setenv("EVENBID_SECRET", "hunter2")
    (tmp_path / "good.toml").write_text(exchange())
    warned = evenbid("check", tmp_path / "good.toml")
    assert (warned.returncode, "too short" in warned.stderr) == (0, True)
    with Shop(tmp_path, exchange('price_macro = "${AUCTION_PRICE:HEX}"')) as shop:  # It is still served.
        refused = evenbid("check", shop.file)
    assert (refused.returncode, "encoding HEX" in refused.stderr) == (2, True)
