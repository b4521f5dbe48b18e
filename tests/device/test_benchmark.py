import pytest

from bench.studies import gpu


@pytest.mark.slow
def test_the_gpu_benchmark_in_its_tiny_form(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    tables = dict(gpu.run("card", "million", "maxsim"))
    ours, _, *peers = tables["gpu million"]
    assert ours["setting"] == "plain" and peers
    assert all(row["alike"] > 0.9 and row["5 queries, ms"] > 0 for row in (ours, *peers))
    assert len(tables["gpu maxsim"]) == 2
