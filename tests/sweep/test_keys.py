"""Finding and collecting keys, against Python's own sets."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sweep.analysis.lookup import Lookup
from sweep.keys import DistinctKeys, RecurringKeys, SortedKeys

# Spread out, as hashes are, or crowded at either end.
KEYS = st.lists(st.integers(0, 2**64 - 1) | st.integers(0, 20) | st.integers(2**64 - 9, 2**64 - 1))


def array(keys):
    return np.array(keys, dtype=np.uint64)


@given(KEYS, KEYS)
def test_a_key_is_found_where_it_first_stands_and_no_other_is_found(keys, others):
    wanted, distinct = [*others, *keys], sorted(set(keys))
    for find, among in ((SortedKeys(array(distinct)).find, distinct), (Lookup(array(keys)), keys)):
        expected = [among.index(key) if key in among else -1 for key in wanted]
        assert find(array(wanted)).tolist() == expected


@given(st.lists(KEYS, max_size=6))
def test_each_key_is_collected_once(batches):
    found = DistinctKeys()
    for keys in batches:
        found.add(array(keys))
    assert found.in_order().keys.tolist() == sorted(set().union(*batches))


def test_keys_keep_their_slots_in_whatever_order_they_come_again():
    random = np.random.default_rng(0)
    keys = np.append(random.integers(2**64, size=1100, dtype=np.uint64), array([0]))
    usual, strangers, known = (
        keys[:1000],
        keys[1000:1050],
        np.sort(np.append(keys[:1000], keys[-1])),
    )
    met, slots = RecurringKeys(SortedKeys(known)), dict.fromkeys(strangers.tolist(), -1)
    for batch in (
        strangers,
        np.tile(usual[:300], 2),
        np.append(usual[200:300], np.zeros(200, np.uint64)),  # as slots that are still free hold
        np.concatenate([usual[500:], strangers, usual[:700]]),
        usual[::3],
        random.permutation(usual),
        usual[:0],
    ):
        for key, slot in zip(batch.tolist(), met.slots(batch).tolist(), strict=True):
            assert slots.setdefault(key, slot) == slot
        assert (met.find(batch) == SortedKeys(known).find(batch)).all()
    assert met.slot_of.tolist() == [slots[key] for key in known.tolist()]
    assert sorted(met.slot_of) == list(range(len(known)))
