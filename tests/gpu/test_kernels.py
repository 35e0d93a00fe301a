"""Levels 4 and 5: every kernel, through the product's launch code, equals its reference implementation."""

import re

import numpy as np
import pytest

from gpuicwf.backend import launch, modules, select_backend
from gpuicwf.backend.cases import (
    CASES,
    TOLERANCE,
    Draw,
    arrays_in,
    discrepancy,
    map_arrays,
    worst_discrepancy,
)
from gpuicwf.backend.launch import Kernels
from gpuicwf.backend.modules import kernel_directory, kernel_source
from gpuicwf.backend.reference import Reference
from tests.backend.test_minors import by_definition, of_every_rank
from tests.gpu import emulator

each_dtype = pytest.mark.parametrize("dtype", [float, complex])
each_kernel = pytest.mark.parametrize("name", CASES)
each_size = pytest.mark.parametrize(
    ("name", "size"), [(name, size) for name, case in CASES.items() for size in case.sizes], ids=str
)


def unchecked_kernels():
    """No first-use check stands before these, so a fault cannot hide behind the fallback."""
    return Kernels(select_backend("cupy", strict=True).xp)


def first_arguments(name, dtype):
    return CASES[name].arguments(Draw(dtype), *CASES[name].sizes[0])


def test_every_reference_has_a_kernel_a_launch_method_and_a_case():
    def operations(owner):
        return {name for name in vars(owner) if not name.startswith("_")}

    sources = {path.stem for path in kernel_directory().glob("*.cu")}
    assert operations(Reference) == operations(Kernels) == sources == set(CASES)


@each_dtype
@each_size
def test_kernel_equals_its_reference(device, name, size, dtype):
    assert discrepancy(unchecked_kernels(), name, CASES[name].arguments(Draw(dtype), *size)) < TOLERANCE


@each_dtype
@each_size
def test_kernel_equals_its_reference_in_reversed_order_and_its_blocks_do_not_race(
    standin, monkeypatch, name, size, dtype
):
    monkeypatch.setattr(emulator.SETTINGS, "reverse_threads", True)
    monkeypatch.setattr(emulator.SETTINGS, "watch_blocks", True)
    assert discrepancy(unchecked_kernels(), name, CASES[name].arguments(Draw(dtype), *size)) < TOLERANCE


def test_blocks_that_share_a_workspace_are_caught(standin, monkeypatch):
    source, count = re.subn(
        r"workspace \+ [^;]*blockIdx\.x[^;]*;", "workspace;", kernel_source("lowest_eigenpairs")
    )
    assert count == 1
    monkeypatch.setattr(modules, "kernel_source", lambda name: source)
    size = (5, 66, 2)
    assert size in CASES["lowest_eigenpairs"].sizes
    assert worst_discrepancy(unchecked_kernels().xp, "lowest_eigenpairs", float, [size]) < TOLERANCE
    monkeypatch.setattr(emulator.SETTINGS, "watch_blocks", True)
    with pytest.raises(emulator.LaunchError, match="race on argument 3"):
        worst_discrepancy(unchecked_kernels().xp, "lowest_eigenpairs", float, [size])


@each_dtype
@each_kernel
def test_reference_runs_on_the_device_as_a_fallback(device, name, dtype):
    assert discrepancy(Reference(unchecked_kernels().xp), name, first_arguments(name, dtype)) < TOLERANCE


@each_dtype
@each_kernel
def test_kernel_takes_fortran_ordered_arrays(device, name, dtype):
    arguments = map_arrays(np.asfortranarray, first_arguments(name, dtype))
    assert discrepancy(unchecked_kernels(), name, arguments) < TOLERANCE


@each_kernel
def test_kernel_takes_views_with_gaps(device, name):
    kernels, arguments = unchecked_kernels(), first_arguments(name, complex)
    views = map_arrays(lambda array: kernels.xp.asarray(np.repeat(array, 2, axis=-1))[..., ::2], arguments)
    actual, updated = map_arrays(kernels.xp.asnumpy, [getattr(kernels, name)(*views), views])
    expected, invariants = getattr(Reference(np), name)(*arguments), CASES[name].invariants
    outcomes = arrays_in([invariants(actual), updated]), arrays_in([invariants(expected), arguments])
    for got, wanted in zip(*outcomes, strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-10)


def test_real_and_complex_inputs_may_be_mixed(device):
    kernels, real, mixed = unchecked_kernels(), Draw(float), Draw(complex)
    bras = [real(9, 3), mixed(9, 4)]
    calls = [
        ("overlap_tile", (bras, [real(5, 3), real(5, 4)])),
        ("coupling_tile", (mixed(9, 5), real(9, 5), bras, [mixed(5, 2, 3), real(5, 2, 4)])),
        ("coupling_tile", (mixed(9, 5), None, bras[:1], [real(5, 2, 3)])),
        ("conditional_potentials", (mixed(2, 5), real(3, 5), mixed(3, 4), np.array([[0], [3]]))),
    ]
    assert max(discrepancy(kernels, name, arguments) for name, arguments in calls) < TOLERANCE


def test_a_complex_sum_is_not_truncated_into_a_real_array(standin):
    kernels = unchecked_kernels()
    xp = kernels.xp
    with pytest.raises(TypeError, match="complex128 result"):
        kernels.coupling_tile(xp.zeros((2, 3)), None, [xp.ones((2, 4), dtype=complex)], [xp.ones((3, 1, 4))])


def test_shapes_that_disagree_never_reach_a_kernel(standin):
    kernels = unchecked_kernels()
    ones = kernels.xp.ones
    calls = [
        lambda: kernels.overlap_tile([ones((2, 4))], [ones((3, 5))]),
        lambda: kernels.overlap_tile([ones((2, 4)), ones((1, 4))], [ones((3, 4))] * 2),
        lambda: kernels.coupling_tile(ones((2, 3)), ones((2, 1)), [ones((2, 4))], [ones((3, 1, 4))]),
        lambda: kernels.conditional_potentials(ones((2, 3)), ones((4, 3)), ones((3, 5)), ones((2, 1), int)),
        lambda: kernels.conditional_phase(ones((2, 3)), ones((4, 3)), ones((2, 5)), 1.0),
        lambda: kernels.bohmian_velocity(ones((2, 6)), ones((2, 2)), (2, 4), 0.1),
        lambda: kernels.bohmian_velocity(ones((2, 6)), ones((2, 1)), (2, 3), 0.1),
        lambda: kernels.lowest_eigenpairs(ones((2, 3, 4)), 1),
        lambda: kernels.minors(ones((2, 3, 4)), 1, -1),
        lambda: kernels.pivoted_cholesky(ones((3, 2)), 0.0),
        lambda: kernels.downdate_diagonal(ones(2), ones((3, 2))),
        lambda: kernels.unit_rows(ones((3, 2)), ones((2, 2))),
        lambda: kernels.whiten(ones(2), ones((3, 3)), 0.1),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="expected an array of shape"):
            call()
    assert not standin.launches


def test_empty_inputs_launch_nothing(standin):
    kernels = unchecked_kernels()
    ones = kernels.xp.ones
    kernels.conditional_potentials(ones((0, 3)), ones((2, 3)), ones((2, 5)), ones((0, 1), int))
    kernels.conditional_potentials(ones((4, 3)), ones((0, 3)), ones((0, 5)), ones((4, 1), int))
    kernels.coupling_tile(ones((2, 0)), None, [ones((2, 4))], [ones((0, 3, 4))])
    kernels.coupling_tile(ones((2, 3)), None, [ones((2, 4))], [ones((3, 0, 4))])
    kernels.downdate_diagonal(ones(3), ones((3, 0)))
    assert kernels.conditional_phase(ones((0, 3)), ones((2, 3)), ones((0, 2)), 1.0).shape == (0, 3)
    assert kernels.bohmian_velocity(ones((0, 6)), ones((0, 2)), (2, 3), 0.1).shape == (0, 2)
    assert kernels.minors(ones((4, 4, 0)), 2, -1).shape == (6, 6, 0)
    results = [
        kernels.lowest_eigenpairs(ones((0, 3, 3)), 2),
        kernels.overlap_tile([ones((0, 4))], [ones((3, 4))]),
        kernels.pivoted_cholesky(ones((0, 0)), 0.0),
        kernels.whiten(ones(0), ones((0, 0)), 0.1),
    ]
    assert [array.shape for array in arrays_in(results)] == [(0, 2), (0, 2, 3), (0, 3), (0,), (0, 0), (0, 0)]
    assert not standin.launches


@each_kernel
def test_a_repeated_call_is_one_launch_and_moves_at_most_the_rank(standin, name):
    kernels = unchecked_kernels()
    arguments = map_arrays(kernels.xp.asarray, first_arguments(name, complex))
    getattr(kernels, name)(*arguments)
    standin.reset()
    getattr(kernels, name)(*arguments)
    assert standin.launches == {name: 1}
    assert (standin.uploads, standin.download_bytes) == (0, 4 if name == "pivoted_cholesky" else 0)


def hard_matrices(size, dtype):
    draw = Draw(dtype)
    unitary = np.linalg.qr(draw(size, size))[0]
    levels = np.arange(size, dtype=float)
    spectra = [levels // 3, levels > 0, 1 + 1e-13 * levels, 10.0 ** np.linspace(-16, 0, size)]
    rotated = [(unitary * spectrum) @ unitary.conj().T for spectrum in spectra]
    laplacian = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    plain = [np.zeros((size, size)), np.eye(size), np.diag(-(levels // 2)), np.ones((size, size)), laplacian]
    return np.array([*rotated, *plain, 1e150 * rotated[0], 1e-200 * rotated[0]], dtype=dtype)


@each_dtype
@pytest.mark.parametrize("size", [1, 2, 7, 34])
def test_degenerate_graded_and_extreme_matrices_get_sorted_orthonormal_eigenvectors(device, size, dtype):
    kernels, matrices = unchecked_kernels(), hard_matrices(size, dtype)
    values, vectors = map(kernels.xp.asnumpy, kernels.lowest_eigenpairs(kernels.xp.asarray(matrices), size))
    bound = 1e-13 * size * np.abs(matrices).max(axis=(1, 2))
    assert np.all(np.diff(values) >= 0)
    assert np.all(np.abs(values - np.linalg.eigvalsh(matrices)).max(axis=1) <= bound)
    assert np.all(np.abs(vectors @ matrices.mT - values[..., None] * vectors).max(axis=(1, 2)) <= bound)
    assert np.abs(vectors @ vectors.conj().mT - np.eye(size)).max() < 1e-13


def test_a_matrix_that_is_not_finite_gives_nan_and_spares_the_others(device):
    kernels = unchecked_kernels()
    matrices = np.array([np.diag([3.0, 1.0, 2.0])] * 3)
    matrices[0, 2, 1], matrices[2, 0, 0] = np.nan, np.inf
    values, vectors = map(kernels.xp.asnumpy, kernels.lowest_eigenpairs(kernels.xp.asarray(matrices), 2))
    np.testing.assert_array_equal(values, [[np.nan, np.nan], [1, 2], [np.nan, np.nan]])
    assert np.isnan(vectors[::2]).all()


def test_only_the_lower_triangle_is_diagonalised(device):
    assert discrepancy(unchecked_kernels(), "lowest_eigenpairs", (Draw(complex)(2, 9, 9), 3)) < TOLERANCE


@pytest.mark.parametrize(
    ("heights", "expected"),
    [
        ([1.0, 2.0] * 35, [*range(1, 70, 2), *range(0, 70, 2)]),
        ([0.5, 3.0, 0.25], [1]),
        ([1.0, np.nan, 2.0], []),
    ],
    ids=["the first of equals", "not at the floor", "none beside a NaN"],
)
def test_pivots_are_taken_as_the_reference_takes_them(device, heights, expected):
    kernels = unchecked_kernels()
    pivots, _ = kernels.pivoted_cholesky(kernels.xp.asarray(np.diag(heights)), 0.5)
    assert pivots.tolist() == Reference(np).pivoted_cholesky(np.diag(heights), 0.5)[0].tolist() == expected


def test_the_largest_block_fits_shared_memory_and_a_larger_one_goes_to_the_reference(standin):
    for size in (launch.LARGEST_CHOLESKY_SIZE, launch.LARGEST_CHOLESKY_SIZE + 1):
        arguments = CASES["pivoted_cholesky"].arguments(Draw(complex), size, 3)
        assert discrepancy(unchecked_kernels(), "pivoted_cholesky", arguments) < TOLERANCE
    assert standin.launches == {"pivoted_cholesky": 1}


def test_a_complex_potential_is_not_truncated_into_a_phase(standin):
    kernels = unchecked_kernels()
    ones = kernels.xp.ones
    with pytest.raises(TypeError, match="real potential"):
        kernels.conditional_phase(ones((2, 3)), ones((4, 3), dtype=complex), ones((2, 4)), 1.0)


def test_a_velocity_is_nan_for_a_slice_with_nan_and_spares_the_others(device):
    kernels, slices = unchecked_kernels(), np.ones((2, 9), dtype=complex)
    slices[0, 7] = np.nan
    velocities = kernels.bohmian_velocity(kernels.xp.asarray(slices), kernels.xp.full((2, 1), 3.3), (9,), 0.1)
    np.testing.assert_array_equal(kernels.xp.asnumpy(velocities), [[np.nan], [0]])


def test_an_axis_too_long_for_shared_memory_goes_to_the_reference(standin):
    arguments = CASES["bohmian_velocity"].arguments(Draw(complex), 2, (20_000,))
    assert discrepancy(unchecked_kernels(), "bohmian_velocity", arguments) < TOLERANCE
    assert not standin.launches


@each_dtype
@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("size", range(1, 7))
def test_minors_of_every_rank_equal_the_sum_over_permutations(device, size, sign, dtype):
    kernels, grams = unchecked_kernels(), of_every_rank(size, dtype)
    for order in range(min(size, 3) + 1):
        found = kernels.xp.asnumpy(kernels.minors(kernels.xp.asarray(grams), order, sign))
        np.testing.assert_allclose(found, by_definition(grams, order, sign), atol=1e-12)


@pytest.mark.parametrize(
    ("size", "order", "sign", "launches"), [(8, 3, -1, 1), (9, 1, -1, 0), (10, 1, 1, 1), (10, 2, 1, 0)]
)
def test_large_determinants_and_levels_beyond_shared_memory_go_to_the_reference(
    standin, size, order, sign, launches
):
    arguments = CASES["minors"].arguments(Draw(float), size, 2, order, sign)
    assert discrepancy(unchecked_kernels(), "minors", arguments) < TOLERANCE
    assert standin.launches["minors"] == launches
