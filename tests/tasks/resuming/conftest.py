import pytest

from gpuicwf import journal


@pytest.fixture
def path(tmp_path, monkeypatch):
    """For a checkpoint. Every safe point is noted, as in a run whose steps are slow."""
    monkeypatch.setattr(journal, "_PAUSE", 0.0)
    return tmp_path / "run.checkpoint"
