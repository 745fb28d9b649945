import ctypes
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from sklearn_hsar._linalg import machine, one_way
from sklearn_hsar._linalg.backends import analyze
from sklearn_hsar._linalg.filter import Filter
from sklearn_hsar._linalg.normal import NormalMatrix
from sklearn_hsar._linalg.patterns import lower_triangle, submatrix, with_values
from sklearn_hsar._linalg.selected_inversion import inverse_diagonal
from sklearn_hsar._linalg.spectrum import RhoRange
from sklearn_hsar._linalg.symbolic import envelope, factor_size
from sklearn_hsar.weights import lattice_weights

from . import textbook
from .conftest import INSTALLED
from .problems import GRAPHS, random_graph


def check_factor(pattern, values, backend):
    lower = with_values(pattern, values).toarray()
    M = lower + np.tril(lower, -1).T
    factor = analyze(pattern, backend)
    assert factor.factorize(values) == pytest.approx(np.linalg.slogdet(M)[1], abs=1e-9)
    L, order = factor.lower()
    assert_allclose(inverse_diagonal(L), np.diag(np.linalg.inv(M))[order], rtol=1e-9)
    # Extracting L and overwriting it must leave the factor usable.
    assert_allclose(factor.solve(M[:, :3].copy()), np.eye(len(M), 3), atol=1e-9)


def gram(W, rho):
    A = sparse.eye_array(W.shape[0]) - rho * W
    return lower_triangle((A.T @ A).tocsr())


@pytest.mark.parametrize("shape", [(1, 3), (1, 200), (6, 6), (32, 35)])
def test_factor_matches_dense_algebra(shape, backend):
    pattern = gram(lattice_weights(*shape, "queen"), 0.9)
    check_factor(pattern, pattern.data, backend)


@given(st.integers(0, 10**6), st.integers(8, 150), st.floats(0, 1))
def test_selected_inversion_survives_explicit_zeros(seed, n, share):
    rng = np.random.default_rng(seed)
    pattern = gram(random_graph(rng, n, "nearest"), 0.5)
    values = rng.uniform(-1, 1, pattern.nnz) * (rng.random(pattern.nnz) > share)
    values[pattern.indptr[:-1]] = 30
    for backend in INSTALLED:
        check_factor(pattern, values, backend)


@pytest.mark.parametrize("side", [4, 40], ids=["simplicial", "supernodal"])
def test_indefinite_matrix_is_refused_and_the_factor_recovers(side, backend):
    pattern = gram(lattice_weights(side, side, "queen"), 0.5)
    factor = analyze(pattern, backend)
    expected = factor.factorize(pattern.data)
    bad = pattern.data.copy()
    bad[pattern.indptr[:-1]] -= 0.9
    with pytest.raises(np.linalg.LinAlgError):
        factor.factorize(bad)
    assert factor.factorize(pattern.data) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("style", [*GRAPHS, "signed", "signed symmetric", "lattice"])
def test_filter_and_range_match_eigenvalues(style, backend):
    rng = np.random.default_rng(3)
    W = random_graph(rng, 60, style if style in GRAPHS else "symmetric")
    if style == "lattice":
        W = lattice_weights(6, 10)
    elif style not in GRAPHS:
        W.data *= rng.choice([-1, 1, 1], W.nnz)
        W = sparse.csr_array(W + W.T) if "symmetric" in style else W
    spatial_filter = Filter(W, backend)
    ends = RhoRange(W, lambda: spatial_filter)
    assert_allclose([ends.lower, ends.upper], textbook.rho_range(W), rtol=2e-6)
    assert ends.lower <= ends.safe_lower < 0
    b = rng.standard_normal((60, 2))
    for rho in (0.9 * ends.lower, 0.0, 0.99 * ends.upper):
        A = np.eye(60) - rho * W.toarray()
        assert spatial_filter.log_det(rho) == pytest.approx(np.linalg.slogdet(A)[1], abs=1e-9)
        assert_allclose(A @ spatial_filter.solve(rho, b), b, atol=1e-9)
        assert_allclose(A.T @ spatial_filter.solve(rho, b, transposed=True), b, atol=1e-9)


def filter_with_normal_matrix(W, backend):
    normal = NormalMatrix(W, backend)
    W = submatrix(W, normal.order)
    return W, Filter(W, backend, normal=normal)


@pytest.mark.parametrize("style", ["nearest", "directed"])
def test_one_way_filter_is_as_exact_by_either_factor(style, backend, monkeypatch):
    monkeypatch.setattr(one_way, "MANY_UNITS", 0)
    rng = np.random.default_rng(0)
    W, spatial_filter = filter_with_normal_matrix(random_graph(rng, 200, style), backend)
    b, used = rng.standard_normal((200, 2)), set()
    for rho in np.array([0.5, 0.999, 0.89, -0.95, -0.6, 0.0]) / W.sum(axis=1).max():
        A = np.eye(200) - rho * W.toarray()
        assert spatial_filter.log_det(rho) == pytest.approx(np.linalg.slogdet(A)[1], abs=1e-11)
        assert_allclose(A @ spatial_filter.solve(rho, b), b, atol=1e-11)
        assert_allclose(
            A.T @ spatial_filter.solve(rho, b[:, 0], transposed=True), b[:, 0], 0, 1e-11
        )
        used.add(type(spatial_filter._factor._factor))
    assert len(used) == (1 if backend == "scipy" else 2)


def test_a_hub_costs_the_filter_no_digits(backend):
    # All units link to the first and it to the second, so det A = 1 - rho^2.
    n = 4 * one_way.MANY_UNITS
    W = sparse.csr_array((np.ones(n), (np.arange(n), np.eye(1, n, dtype=int)[0])), shape=(n, n))
    _, spatial_filter = filter_with_normal_matrix(W, backend)
    assert spatial_filter.log_det(0.89) == pytest.approx(np.log(1 - 0.89**2), abs=1e-11)


def test_range_of_a_graph_without_cycles():
    W = sparse.csr_array(2 * np.eye(30, k=-1))
    ends = RhoRange(W, lambda: Filter(W, "scipy"))
    # It ends only where the last unit gets 1e5 times what all have.
    assert np.sum((2 * ends.upper) ** np.arange(30)) == pytest.approx(1e5, rel=1e-4)
    assert ends.lower == -ends.upper


@pytest.mark.parametrize("style", GRAPHS)
def test_the_symbolic_size_is_that_of_the_dense_factor(style):
    rng = np.random.default_rng(1)
    W = random_graph(rng, 90, style)
    links = sparse.csr_array(W + W.T + sparse.eye_array(90))
    square = links @ links
    filled = square.toarray() > 0
    for j in range(90):
        filled[j:, j:] |= np.outer(filled[j:, j], filled[j:, j])
    assert factor_size(lower_triangle(square)) == np.tril(filled).sum()
    order = sparse.csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
    ordered = lower_triangle(submatrix(square, order))
    assert factor_size(ordered) <= order.size + envelope(ordered).sum()


@pytest.mark.parametrize(
    ("entry", "folder", "file"),
    [("0::/a/b/c", "", "memory.max"), ("4:cpu,memory:/a/b/c", "memory", "memory.limit_in_bytes")],
)
def test_the_tightest_of_nested_cgroups_counts(entry, folder, file, tmp_path):
    (tmp_path / "cgroup").write_text(f"9:pids:/other\n{entry}\n")
    for group, limit in (("a/b/c", "max"), ("a/b", "3000"), ("a", "2000"), ("other", "5")):
        (tmp_path / folder / group).mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / group / file).write_text(limit + "\n")
    assert min(machine.cgroup_limits(tmp_path / "cgroup", tmp_path)) == 2000


def test_memory_on_windows_and_macos(monkeypatch):
    def fill(status):
        status[1] = 7 * 10**9 * (status[0] == ctypes.sizeof(status) == 64)
        return 1

    kernel = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", kernel, raising=False)
    monkeypatch.setattr(machine.subprocess, "check_output", lambda command: b"9000000000\n")
    for platform, total in (("win32", 7e9), ("darwin", 9e9)):
        monkeypatch.setattr(sys, "platform", platform)
        assert machine.physical_memory() == total


def test_other_users_of_cvxopt_keep_their_options(monkeypatch):
    options = pytest.importorskip("cvxopt.cholmod").options
    monkeypatch.setitem(options, "supernodal", 2)
    pattern = gram(lattice_weights(5, 5), 0.5)
    check_factor(pattern, pattern.data, "cvxopt")
    assert options == {"supernodal": 2}
