"""`build_index` builds several layouts of lists and edges, and keeps the one of least work."""

import numpy as np
import pytest
from helpers import embeddings, loaded, overlap, saved, truth

import signfull_faiss as sf
from signfull_faiss._tuning import building, codes, measuring

pytestmark = pytest.mark.slow

XB, XQ = embeddings(7000, 32), embeddings(1000, 32, seed=1)
SHORT, LONG = 512, 128  # the counts of short lists, and of long ones, for so many rows


@pytest.fixture(autouse=True)
def tries_on_few_rows(monkeypatch):
    monkeypatch.setattr(codes, "_FEWEST_FOR_LAYOUTS", 0)
    monkeypatch.setattr(codes, "_EDGES_MAY_PAY", 0)
    monkeypatch.setattr(codes, "work", lambda *_: 0)


def favour(monkeypatch, nlist, links):
    """Make one layout's work a hundredth. Returns the layouts that then get measured."""
    work, tried = measuring.work, set()

    def biased(codec, **counts):
        tried.add(one := (codec.nlist, codec.links))
        return work(codec, **counts) / (100 if one == (nlist, links) else 1)

    monkeypatch.setattr(measuring, "work", biased)
    return tried


@pytest.mark.parametrize(("nlist", "links"), [(SHORT, 24), (LONG, 12), (LONG, 0)])
def test_the_least_work_wins_and_reaches_the_target_and_maintenance_keeps_its_lists(
    monkeypatch, nlist, links
):
    tried = favour(monkeypatch, nlist, links)
    index = loaded(saved(sf.build_index(XB)))
    assert tried == {(lists, width) for lists in (SHORT, LONG) for width in (0, 12, 16, 24)}
    assert (index.nlist, index._handle.state.codec.links) == (nlist, links)
    assert overlap(index.search(XQ, 10)[1], truth(XB, XQ)) > 0.945
    index.add(embeddings(2000, 32, seed=2))
    assert index.nlist > 2 * LONG if nlist == SHORT else index.nlist < 1.4 * LONG


def test_every_layout_fits_the_bytes(monkeypatch):
    most = sf.build_index(XB).code_size
    sizes, tuned = [], building.LayoutSelector._tune_layout

    def noted(selector, state):
        sizes.append(state.table.store.row_bytes)
        return tuned(selector, state)

    monkeypatch.setattr(building.LayoutSelector, "_tune_layout", noted)
    sf.build_index(XB, max_bytes=most + 30)
    assert len(set(sizes)) > 1 and max(sizes) <= most + 30


def test_the_same_input_gives_the_same_bytes_in_memory_and_on_disk(tmp_path):
    with sf.build_index(XB, path=tmp_path / "index") as on_disk:
        assert saved(on_disk) == saved(sf.build_index(XB))


def test_a_growing_index_has_long_lists():
    index, x = sf.SignFullIndex(32, recall=0.95), embeddings(16_000, 32)
    for part in np.split(x, 4):
        index.add(part)
    assert 150 < index.nlist < 250  # short lists would number over 700
