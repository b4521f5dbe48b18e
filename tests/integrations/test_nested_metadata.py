"""The three stores against plain Python, on nested metadata with pandas' and NumPy's values."""

import operator
import random
from datetime import datetime

import numpy as np
import pytest
from helpers import gaussian
from stores import LangChain, each_store

pd = pytest.importorskip("pandas")

MAY, JUNE = datetime(2024, 5, 1, 10, 30), datetime(2024, 6, 1, 0, 0, 0, 250)
# Each value as plain Python has it, and then in the other forms that users give.
FORMS = [
    (None, pd.NaT, pd.NA, np.datetime64("NaT")),
    (1, 1.0, True, np.int8(1), np.float32(1), np.True_, np.array(1)),
    (-2.5, np.float16(-2.5), np.longdouble(-2.5)),
    (2**63 + 1, np.uint64(2**63 + 1)),
    ("secret", np.str_("secret")),
    ("1",),
    *((t, pd.Timestamp(t), np.datetime64(t, "ns"), np.datetime64(t, "us")) for t in (MAY, JUNE)),
]
LISTS = [([1, 2], (1, 2), np.array([1, 2]), pd.Series([1, 2]))]
PLACES = [("n",), ("acl", "level"), ("acl", "of", "team"), ("file.name",), ("acl", "a.b")]
ORDERS = {"<": operator.lt, ">=": operator.ge}
X = gaussian(12, 4)


def drawn(rng, choices=FORMS):
    forms = rng.choice(choices)
    return forms[0], rng.choice(forms)


def document(rng):
    """Its fields by name, and its metadata."""
    fields, metadata = {}, {}
    for *above, last in rng.sample(PLACES, rng.randint(0, len(PLACES))):
        owner = metadata
        for key in above:
            owner = owner.setdefault(key, {})
        fields[".".join([*above, last])], owner[last] = drawn(rng, FORMS + LISTS)
    return fields, metadata


def is_ordered(stored, order, value):
    kinds = next(one for one in (int | float, str, datetime) if isinstance(value, one))
    return isinstance(stored, kinds) and ORDERS[order](stored, value)


def filter_of(rng, store, depth=2):
    """A test of a document's fields, and the same as a store's filter."""
    if depth and rng.random() < 0.6:
        word = rng.choice(["and", "or", "not", "not"])
        count = 1 if word == "not" else rng.randint(1, 3)
        tests, parts = zip(*(filter_of(rng, store, depth - 1) for _ in range(count)), strict=True)
        join = {"and": all, "or": any, "not": lambda passes: not any(passes)}[word]
        return lambda fields: join(test(fields) for test in tests), store.joined(word, list(parts))
    name, how = ".".join(rng.choice(PLACES)), rng.choice(["==", "!=", "in", "not in", *ORDERS])
    if how in ORDERS:
        value, given = drawn(rng, [forms for forms in FORMS[1:] if not isinstance(forms[0], str)])
        return lambda f: is_ordered(f.get(name), how, value), store.comparison(name, how, given)
    values, given = zip(*(drawn(rng) for _ in range(2 if "in" in how else 1)), strict=True)
    filter = store.comparison(name, how, list(given) if "in" in how else given[0])
    return lambda fields: (fields.get(name) in values) == (how in ("==", "in")), filter


@each_store
@pytest.mark.parametrize("seed", range(8))
def test_filters_agree_with_python(kind, seed):
    rng, store, ids = random.Random(seed), kind(), [str(n) for n in range(len(X))]
    fields, metadatas = zip(*(document(rng) for _ in ids), strict=True)
    for _ in range(15):
        store.add(ids, ids, metadatas, X)
        passes, filter = filter_of(rng, store)
        expected = [id for id, own in zip(ids, fields, strict=True) if passes(own)]
        assert store.listed(filter) == expected
        assert sorted(store.search(X[0], 99, filter)) == sorted(expected)
        store.delete_where(filter)
        assert store.listed() == [id for id in ids if id not in expected]


@each_store
@pytest.mark.parametrize("seed", range(4))
def test_groups_agree_with_python(kind, seed):
    rng, store, x = random.Random(seed), kind(), gaussian(60, 4, seed)
    fields, metadatas = zip(*(document(rng) for _ in x), strict=True)
    store.add(ids := [str(n) for n in range(len(x))], ids, metadatas, x)
    for name in map(".".join, PLACES):
        seen, expected = [], []
        for n in np.argsort(-(x @ x[0]) / np.linalg.norm(x, axis=1)):
            if (value := fields[n].get(name)) is None or value not in seen:
                seen.append(value), expected.append(str(n))
        for k in (3, 99):
            assert store.search(x[0], k, group_by=name) == expected[:k]


@each_store
@pytest.mark.parametrize(
    ("name", "how", "value"),
    [("users.name", "!=", "eve"), ("users.0", "!=", "eve"), ("n", "!=", {1, 2}), ("n", "<", [1])],
)
def test_a_filter_that_could_be_misread_is_refused(kind, name, how, value):
    store = kind()
    store.add(["a"], ["a"], [{"users": [{"name": "eve"}], "n": 1}], X[:1])
    filter = store.joined("not", [store.comparison(name, how, value)])
    for call in (store.listed, store.delete_where):
        with pytest.raises(Exception, match=r"cannot lead into|expected"):
            call(filter)
    assert store.listed() == ["a"]


@each_store
def test_a_dot_leads_into_nested_metadata_or_is_part_of_a_key(kind):
    store, metadatas = kind(), [{"acl": {"level": level}} for level in ("secret", "open")]
    store.add(ids := list("abc"), ids, [*metadatas, {"acl.level": "secret"}], X[:3])
    not_secret = store.comparison("acl.level", "!=", "secret")
    assert store.search(X[0], 9, not_secret) == ["b"]
    assert sorted(store.search(X[0], 9, group_by="acl.level")) == ["a", "b"]
    store.delete_where(not_secret)
    assert store.listed() == ["a", "c"]


@each_store
@pytest.mark.parametrize(("when", "passing"), [(pd.NaT, []), (np.datetime64(JUNE, "ns"), ["a"])])
def test_a_missing_time_is_none_and_nanoseconds_are_a_date(kind, when, passing):
    (store := kind()).add(["a"], ["a"], [{"when": when}], X[:1])
    assert store.listed() == ["a"]
    assert store.listed(store.comparison("when", ">=", MAY.isoformat())) == passing


@each_store
def test_values_that_a_filter_finds_equal_are_one_group(kind):
    (store := kind()).add(ids := list("abcd"), ids, [{"n": n} for n in (1, 1.0, True, "1")], X[:4])
    assert store.search(X[0], 9, group_by="n") == ["a", "d"]


def test_values_come_back_as_plain_python():
    forms = [(one[0], given) for one in FORMS + LISTS for given in one]
    store, ids = LangChain(), [str(n) for n in range(len(forms))]
    store.add(ids, ids, [{"a": {"b": given}} for _, given in forms], gaussian(len(ids), 4))
    assert [one.metadata["a"]["b"] for one in store.store.get()] == [plain for plain, _ in forms]


def test_few_groups_are_found_without_reading_every_document(threshold, monkeypatch):
    from signfull_faiss._documents import tables

    store, x, read, real = LangChain(), gaussian(2000, 8), [], tables.read
    store.add(ids := list(map(str, range(2000))), ids, [{"of": n % 3} for n in range(2000)], x)
    monkeypatch.setattr(tables, "read", lambda *given: read.extend(given[1]) or real(*given))
    found = store.search(x[5], 10, group_by="of")
    assert found[0] == "5" and sorted(int(id) % 3 for id in found) == [0, 1, 2] and len(read) < 200
