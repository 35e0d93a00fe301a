"""A run that an earlier release began without a method goes on by that release's default."""

import shutil

import numpy as np
import pytest

import gpuicwf as gw
from tests import problems
from tests.release.runs import DATA
from tests.release.unnamed import ENSEMBLES, SINGLE

pytestmark = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning", "error:.*checkpoint")
each_release = pytest.mark.parametrize("release", ["format-1", "format-2"])


def swing(k, time=0.5):
    """⟨a⟩ from a = 1, as the mean of the two normal modes."""
    return np.cos(problems.normal_modes(2, k)[0] * time).mean()


@each_release
@pytest.mark.parametrize("name", SINGLE)
def test_a_checkpoint_goes_on_by_the_method_that_it_began_with(name, release, tmp_path):
    kind, run = SINGLE[name]
    path = shutil.copy(DATA / "unnamed" / release / f"{name}.checkpoint", tmp_path)
    with pytest.raises(gw.InputError, match="What has changed: the method"):
        run(checkpoint=path, resume=True, method=gw.Auto(seed=1))
    result = run(checkpoint=path, resume=True, backend="numpy")
    assert result.meta["method"] == kind
    assert "continued" in result.meta["notes"][0]
    if name == "levels":
        assert result.energy[0] == pytest.approx(problems.normal_modes(2, 0.2)[0].sum() / 2, abs=1e-4)
    else:
        assert result.mean[-1] == pytest.approx(swing(0.2), abs=2e-3)


@each_release
@pytest.mark.parametrize("name", ENSEMBLES)
def test_an_ensemble_goes_on_by_the_method_that_it_began_with(name, release, tmp_path):
    kind, run = ENSEMBLES[name]
    folder = shutil.copytree(DATA / "unnamed" / release / f"{name}.members", tmp_path / "members")
    with pytest.raises(gw.InputError, match="different job"):
        run(folder=folder, until=0.6)
    result = run(folder=folder, backend="numpy")
    assert [(own["method"], own["reused"]) for own in result.meta["members"]] == [(kind, True), (kind, False)]
    assert any("continued" in note for note in result.meta["notes"])
    assert result.mean.ravel()[-1] == pytest.approx(swing(0.2), abs=2e-3)
