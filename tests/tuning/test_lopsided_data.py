"""Most rows in one place must not make a build or an add costly. Work is counted, never timed."""

import numpy as np
import pytest
from helpers import embeddings

import signfull_faiss as sf
from signfull_faiss._ivf.store import FastScanStore
from signfull_faiss._tuning import holdout, measuring
from signfull_faiss._tuning.work import work

XB = embeddings(9000, 32)


def recorded(monkeypatch, owner, name, note):
    """A list that gains `note(result)` at each call of a function."""
    notes, real = [], getattr(owner, name)

    def call(*arguments, **options):
        notes.append(note(result := real(*arguments, **options)))
        return result

    monkeypatch.setattr(owner, name, call)
    return notes


@pytest.mark.slow
@pytest.mark.parametrize("arrive", ["built", "added"])
def test_a_list_of_copies_is_not_clustered_again_at_every_add(arrive, monkeypatch):
    copies = np.tile(XB[0], (40_000, 1))
    index = sf.build_index(np.vstack([XB[:5000], copies]) if arrive == "built" else XB[:5000])
    index.add(copies[:0] if arrive == "built" else copies)
    decoded = recorded(monkeypatch, FastScanStore, "from_records", lambda batch: len(batch["list"]))
    costs = []
    for rows in np.split(XB[5000:7000], 50):
        measured_at = index._handle.state.maintenance.measured_at
        index.add(rows)
        if index._handle.state.maintenance.measured_at == measured_at:  # measuring decodes rows too
            costs.append(sum(decoded))
        decoded.clear()
    assert len(costs) > 40 and max(costs) < len(copies) / 30
    # As test queries, the copies would make every scan look long.
    tested = holdout.some_rows(index._handle.state.table, 500, np.random.default_rng(0))
    assert len(tested) > 400 and np.mean((tested >= 5000) & (tested < 45_000)) < 0.01
    found = index.search(XB[5000:7000], 1)[1][:, 0]
    assert np.mean(found == 45_000 + np.arange(2000)) > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("topics", [1, 2])
def test_rows_in_tight_topics_are_about_as_quick_to_tune(topics, monkeypatch):
    codec = sf.build_index(XB[:8500], metric="l2")._handle.state.codec
    works = recorded(monkeypatch, measuring, "measure", lambda found: work(codec, **found.counts))
    sf.build_index(XB[:8500], metric="l2")
    usual, x = sum(works), XB.copy()
    is_tight = np.arange(len(x)) % 10 > 0
    x[is_tight] = (XB[np.arange(len(x)) % topics] + XB / 300 ** (1 / topics))[is_tight]
    index = sf.build_index(x[:8500], metric="l2")
    assert sum(works) - usual < 3 * usual
    queries, rows = np.float64(x[8500:]), np.float64(x[:8500])
    truth = np.argsort(np.vecdot(rows, rows) - 2 * queries @ rows.T, axis=1)[:, :10]
    found = index.search(x[8500:], 10)[1]
    assert (found[:, :, None] == truth[:, None]).any(axis=2).mean() > 0.935
