import json
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from evenbid_solver.policy import Position, open_policy, solve_policy
from evenbid_solver.tables import prune, publish
from tests.solver.reference import make_campaign

START = Position(2, 0.001)


def small(*sources, **settings):
    return make_campaign(*sources, **{"budget": 0.001, "duration": 2, **settings})


def answering(campaign, state_dir):
    return open_policy(campaign, state_dir).bid(START, 0).policy


def test_a_published_table_bids_as_one_in_memory_does(tmp_path):
    assert answering(small(), tmp_path) == "fluid"
    assert open_policy(small(), tmp_path).table_missing
    report = publish(small(), tmp_path)
    assert (report.policy, report.solved, report.warnings) == ("table", True, [])
    assert 0 < report.estimated_error < 1e-3
    assert open_policy(small(), tmp_path).bid(START, 0) == solve_policy(small()).bid(START, 0)
    assert not open_policy(small(), tmp_path).table_missing
    assert np.load(report.file, allow_pickle=False)["values"].ndim == 3


def test_only_a_new_model_or_a_larger_range_is_solved_again(tmp_path):
    publish(small(), tmp_path)
    for same in (small(id="other"), small(duration=9), small({"rate": 5, "id": "x"}), small(budget=0.0009)):
        assert not publish(same, tmp_path).solved
    for changed in (small({"floor": 0.1}), small(max_bid=9), small({}, {"rate": 1}), small(budget=0.003)):
        assert answering(changed, tmp_path) == "fluid"
    assert publish(small(duration=100), tmp_path).solved
    assert len(list(tmp_path.glob("tables/*/table*.npy"))) == 1


def flip_a_byte(data):
    content = bytearray(data.read_bytes())
    content[len(content) // 2] ^= 1
    data.write_bytes(content)


def edit_manifest(data, **changes):
    manifest = next(data.parent.glob("table*.json"))
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | changes))


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (flip_a_byte, "checksum"),
        (lambda data: data.write_bytes(b""), "wrong size"),
        (lambda data: data.unlink(), "lost"),
        (lambda data: next(data.parent.glob("table*.json")).write_text("[]"), "damaged manifest"),
        (lambda data: edit_manifest(data, details={"auctions": 1e99}), "damaged manifest"),
        (lambda data: edit_manifest(data, format=2), "has format 2"),
        (lambda data: edit_manifest(data, fingerprint="0"), "another model"),
    ],
)
def test_a_damaged_table_gives_way_to_the_formula_until_it_is_solved_again(tmp_path, damage, said):
    damage(publish(small(), tmp_path).file)
    assert answering(small(), tmp_path) == "fluid"
    assert said in publish(small(), tmp_path).warnings[0]
    assert answering(small(), tmp_path) == "table"


def test_fluid_only_and_policies_that_need_no_table(tmp_path):
    assert publish(small(), tmp_path, fluid_only=True).policy == "fluid"
    assert publish(small(policy="fluid"), tmp_path).policy == "fluid"
    assert publish(small(policy="feedback"), tmp_path).policy == "feedback"
    assert not list(tmp_path.glob("tables/*/table*"))
    assert not open_policy(small(policy="fluid"), tmp_path).table_missing
    assert "nothing of value" in publish(small({"floor": 11}), tmp_path).warnings[0]


def test_writers_may_race(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda duration: publish(small(duration=duration), tmp_path), (2, 3, 4)))
    assert answering(small(), tmp_path) == "table"
    assert len(list(tmp_path.glob("tables/*/*"))) == 4


def test_a_mapped_table_outlives_its_file_and_holds_no_descriptor(tmp_path):
    publish(small(), tmp_path)
    publish(small(max_bid=5), tmp_path)
    descriptors = len(os.listdir("/dev/fd"))
    policy = open_policy(small(), tmp_path)
    before = policy.bid(START, 0)
    assert len(os.listdir("/dev/fd")) <= descriptors
    prune(tmp_path, [small(max_bid=5)])
    assert policy.bid(START, 0) == before
    assert (answering(small(), tmp_path), answering(small(max_bid=5), tmp_path)) == ("fluid", "table")
