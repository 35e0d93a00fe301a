"""A junction's operator by pairs of legs, against the whole sum."""

import numpy as np
import pytest

from gpuicwf.backend import Backend
from gpuicwf.states.tree.channels import uncoupled_core
from gpuicwf.states.tree.pairwise import Pairwise


@pytest.mark.parametrize("ties", [0, 1])
@pytest.mark.parametrize(
    ("sizes", "channels"), [((6, 7, 8), (1, 2, 3)), ((3, 2, 4), (30, 25, 0)), ((2, 9, 2), (40, 2, 40))]
)
def test_the_hamiltonian_and_the_environments_are_those_of_the_core(sizes, channels, ties):
    random, core = np.random.default_rng(0), uncoupled_core(*channels)
    for part in (core[0, 2:, 2:], core[2:, 0, 2:], core[2:, 2:, 0], *[core[2:, 2:, 2:]] * ties):
        part[...] = random.standard_normal(part.shape)
    far = [
        random.standard_normal((n, 2 + w, 2 * n)).view(complex) for n, w in zip(sizes, channels, strict=True)
    ]
    for own in far:
        own[:, 0] = np.eye(len(own))
    tensor, pairwise = random.standard_normal((*sizes, 2)).view(complex)[..., 0], Pairwise(Backend(), core)
    exact = np.einsum("ijk,aix,bjy,ckz,xyz->abc", core, *far, tensor, optimize=True)
    assert pairwise.hamiltonian(far, tensor.dtype)(tensor) == pytest.approx(exact)
    for leg in range(3):
        turned, others = np.moveaxis(tensor, leg, 0), [own for k, own in enumerate(far) if k != leg]
        rows = np.linalg.qr(turned.reshape(len(turned), -1).T)[0].T
        slices, leaving = rows.reshape(-1, *turned.shape[1:]), np.moveaxis(core, leg, 0)
        exact = np.einsum("wjk,pbc,bjy,ckz,qyz->pwq", leaving, slices.conj(), *others, slices, optimize=True)
        exact[:, :2] = exact[:, 1::-1].copy()
        assert pairwise.environment(leg, far, rows) == pytest.approx(exact)
