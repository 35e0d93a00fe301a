"""block2's spin-adapted DMRG for electrons on a line, with a site for each point of the grid."""

import os
import tempfile

import numpy as np
from pyblock2.driver.core import DMRGDriver, MPOAlgorithmTypes, SymmetryTypes  # type: ignore[import-not-found]

from perf.ratios.timing import Values


def ground(
    one_body: np.ndarray, repulsion: np.ndarray, electrons: int, bond: int, sweeps: int, cutoff: float
) -> Values:
    """`cutoff` compresses the operator. The start has the occupations of the lowest orbitals."""
    points, threads = len(one_body), int(os.environ["OMP_NUM_THREADS"])
    with tempfile.TemporaryDirectory() as scratch:
        driver = DMRGDriver(scratch=scratch, symm_type=SymmetryTypes.SU2, n_threads=threads)
        driver.bw.b.Random.rand_seed(1)
        driver.initialize_system(n_sites=points, n_elec=electrons, spin=electrons % 2)
        builder, (i, j) = driver.expr_builder(), np.indices(one_body.shape).reshape(2, -1)
        builder.add_term("(C+D)0", np.stack([i, j], 1).ravel(), 2**0.5 * one_body.ravel())
        builder.add_term("((C+(C+D)0)1+D)0", np.stack([i, j, j, i], 1).ravel(), repulsion.ravel())
        hamiltonian = driver.get_mpo(
            builder.finalize(), algo_type=MPOAlgorithmTypes.FastBlockedSVD, cutoff=cutoff, iprint=0
        )
        occupations = (np.linalg.eigh(one_body)[1][:, :electrons] ** 2).sum(axis=1)
        state = driver.get_random_mps("state", bond_dim=bond, occs=occupations)
        noises = [1e-4] * (sweeps - 1) + [0]
        options = {"bond_dims": [bond], "noises": noises, "thrds": [1e-6], "tol": 0, "iprint": 0}
        return {"energy": [driver.dmrg(hamiltonian, state, n_sweeps=sweeps, **options)]}
