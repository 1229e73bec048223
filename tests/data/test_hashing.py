import os
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vista.data.catalog import Hashed, Listed
from vista.data.hashing import bucket_of, hash_id, hash_ids, mix


def test_mix_is_splitmix64():
    # The first output of the reference generator seeded with 0.
    assert mix(0)[0] == 0xE220A8397B1DCDAF


@given(st.lists(st.text(max_size=40), max_size=20), st.integers(0, 3))
def test_one_id_hashes_as_it_does_in_an_array(ids, skip):
    assert hash_ids(pa.array(ids, pa.string())[skip:]).tolist() == list(map(hash_id, ids[skip:]))


def test_hashes_are_the_same_in_another_process():
    code = "from vista.data.hashing import hash_id; print(hash_id('user-é-0123456789'))"
    env = os.environ | {"PYTHONHASHSEED": "123"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=env)
    assert int(printed) == hash_id("user-é-0123456789")


def test_doubling_buckets_splits_each_evenly():
    hashes = hash_ids(pa.array(np.arange(80_000)).cast(pa.string()))
    assert (bucket_of(hashes, 16) // 2 == bucket_of(hashes, 8)).all()
    assert np.bincount(bucket_of(hashes, 16)) == pytest.approx(5000, rel=0.06)


def test_collision_rate_matches_the_birthday_estimate():
    ids, empty = pa.array(np.arange(50_000)).cast(pa.string()), Hashed.empty(100_000)
    vocabulary = empty.grown(empty.worth_keeping(ids))
    assert vocabulary.collision_rate() == pytest.approx(1 - np.exp(-0.5), abs=0.01)
    assert vocabulary.encode(ids[:50]).tolist() == [
        vocabulary.encode_one(str(n)) for n in range(50)
    ]


@given(st.sets(st.text(max_size=3)), st.sets(st.text(max_size=3)))
def test_known_ids_keep_their_rows_as_a_vocabulary_grows(first, second):
    old, new = (pa.array(list(ids), pa.large_string()) for ids in (first, second))
    before = Listed.empty().grown(old)
    after = before.grown(new)
    assert after.encode(old).tolist() == before.encode(old).tolist()
    assert sorted(map(after.encode_one, first | second)) == list(range(1, len(first | second) + 1))


@given(st.sets(st.integers(0, 30)), st.lists(st.none() | st.integers(0, 40), max_size=40))
def test_hashes_get_the_rows_of_their_ids_whether_few_or_many_are_asked(known, asked):
    listed = Listed.empty().grown(pa.array(map(str, known), pa.large_string()))
    ids = pa.array(asked, pa.int64()).cast(pa.large_string())
    missing = ids.is_null().to_numpy(zero_copy_only=False)
    rows = listed.encode(pa.array(hash_ids(ids.fill_null("0")), mask=missing))
    assert rows.dtype == np.int32
    assert rows.tolist() == [0 if each is None else listed.encode_one(str(each)) for each in asked]
