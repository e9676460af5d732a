"""The shared table of wins, against a dict."""

import random
from collections import defaultdict

from evenbid_service.frequency.wins import WinTable, keep_code

START_S = 1_800_000_000
SMALLEST_LIMIT = 2304 * 256
SLOTS = 255 * 256


def two_views(folder):
    copies = memoryview(bytearray(8)).cast("Q")
    return (WinTable(folder / "wins", SMALLEST_LIMIT, copies) for _ in range(2))


def add(table, key, now_s, keep_s):
    return table.add(key, now_s, keep_code(keep_s), now_s)


def ages(table, key, now_s):
    found = []
    return sorted(found) if table.add_ages(found, key, now_s) else None


def test_it_grows_under_a_reader_and_reuses_expired_slots(tmp_path):
    writer, reader = two_views(tmp_path)
    draw, times = random.Random(1), defaultdict(list)
    keys = [draw.getrandbits(64) for _ in range(3000)]
    for now_s in range(START_S, START_S + 30_000):
        key = draw.choice(keys)
        assert add(writer, key, now_s, 5000)
        times[key].append(now_s)
        if now_s % 10 == 0:
            key = draw.choice(keys)
            expected = sorted(now_s - at_s for at_s in times[key] if now_s - at_s < 5000)
            assert [age for age in ages(reader, key, now_s) if age < 5000] == expected
    assert 16 <= reader.bucket_count <= 64
    writer.sweep(0, writer.bucket_count, now_s + 5000 * 1.07)
    assert not any(ages(reader, key, now_s) for key in keys)


def test_when_it_is_full_it_says_so_and_never_counts_too_few(tmp_path):
    writer, reader = two_views(tmp_path)
    draw = random.Random(2)
    keys = [draw.getrandbits(64) for _ in range(SLOTS)]
    has_room = [add(writer, key, START_S, 100) for key in keys]
    assert all(has_room[: SLOTS * 3 // 4]) and not all(has_room)
    assert (tmp_path / "wins").stat().st_size == SMALLEST_LIMIT
    found = [ages(reader, key, START_S + 99) for key in keys]
    assert None in found and [0 for each in found if each == []] == []
    assert add(writer, keys[has_room.index(False)], START_S + 107, 100)
    assert None not in [ages(reader, key, START_S + 107) for key in keys[:2000]]
