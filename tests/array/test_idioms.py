"""Lines of ordinary NumPy code, each of which leaves its result in R.

Y is a `LowRank` or its dense form, and F a writable multiple of it. x and y are vectors of its
lengths n and m, and D is a dense array of its shape. Lines marked "host" use NumPy's own vectors or
functions in ways that other libraries refuse, and those marked "many" are long loops.
"""
# ruff: noqa: E501

import copy
import pickle
import warnings

import numpy as np
import pytest
import scipy.fft
import scipy.integrate
import scipy.linalg
import scipy.ndimage
import scipy.sparse
import scipy.special

import portabug as pb
from dense_twin import FORMS, assert_same, in_form
from oracles import normal, random_lowrank

N, M = 23, 18


def lines(text):
    return [line.strip() for line in text.strip().splitlines() if line.strip()]


def results(text):
    return [f"R = {line}" for line in lines(text)]


WRITES = lines("""
    F[0] += 1; F[:, -1] *= 0.5; R = F
    F[1:-1, 0] -= x[1:-1]; F[-1, ::-2] = y[::2]; R = F  # host
    row = F[2]; row += 1; row[3] = 9; R = F
    F[2][3] = 5; F[:, 1][4:6] = 7; R = F
    row = F[2]; F[2, 1] = 5; F *= 2; R = row
    a = F[2]; b = F[2]; a += 1; b *= 2; R = a, b, F
    F[0], F[1] = F[1], F[0]; R = F
    old = F[0].copy(); F[0] = F[1]; F[1] = old; R = F  # host
    row = F[0]; G = Y * row; row[:] = 0; F[0] = 3; R = G, F, row
    inner = F[1:-1]; F[1] = 7; inner[-1] = 3; R = F, inner
    a, b = F[:10], F[5:, ::-1]; a += 1; b *= 2; a[::2, 1] = 0; R = F, a, b
    G = F.T; G[0] = x; G[1:3, 2:9] += 1; F[4] = 0; R = F, G
    np.transpose(F)[0] = 0; np.flip(F)[1] = 1; np.fliplr(F)[2:4, :3] = 2; R = F
    np.swapaxes(F, 0, 1)[1] = 0; np.rot90(F)[0, :4] = 1; np.moveaxis(F, 0, -1)[2] = 2; R = F
    a, b = np.split(F, 2, axis=1); a[...] = b; b *= 0; R = F
    np.einsum('ij->ji', F)[0] = 1; np.atleast_2d(F)[1] = 2; np.squeeze(F[3:4])[:] = 3; R = F
    F.conj()[0] = 1; np.conj(F)[1] = 1; (+F)[2] = 1; F.copy()[3] = 1; copy.copy(F)[4] = 1; R = F
    F.real[0] = 5; F.real[1:3] *= 2; np.real(F)[:, 1] += 1; R = F
    F = F * (1 + 2j); F.imag[:] = 0; R = F, F.imag == 0
    F = F * (1 + 2j); a, b = F.real, F.imag; a[2, 3] = 1; b[2] += y; F[5] = 1j; R = F, a, b  # host
    F = F * 1j; F.real = D; F.imag += 1; R = F
    d = F.diagonal(); F[1, 1] = 4; R = d, np.diag(F, 2), F.diagonal(-3), F.diagonal(99)
    F[[0, 3]][:] = 0; F[[0, 3], 1][:] = 0; F[F.real > 0][:] = 0; R = F
    F[[4, 1, 4]] = D[:3]; F[:, [2, 0]] += 1; R = F
    F[[1, 1, 2], [3, 3, 0]] = [7, 8, 9]; F[[0, 5], [1, 2]] += 1; R = F
    F[np.ix_([3, 1], [5, 0, 2])] = D[:2, :3]; F[x > 0, 2] = 1; F[3, y > 0] = 2; R = F
    F[x > 0] = Y[x > 0]; F[:, y < 0] *= 3; R = F
    mask = Y.real > 0; F[mask] = Y[mask]; F[~mask] += 1; F[D > 1] = 0; R = F
    F[1:] = F[:-1]; F[:, :-1] += F[:, 1:]; F[::-1] = F; R = F
    F[:m] = F[:m].T; F[0] = F[:m, 0]; R = F
    F[2:5, 3:9] = np.tanh(Y[:3, :6]); F[3, 4] = 0; F[1:4, :5] = 2; F[2, 2] = 1; R = F, F == 0
    F[None, 0] = y; F[:, 1, None] = x[:, None]; F[2, None] += 1; R = F, F[:, 0, None], F[None, :, 0]
    F[0] = D[:1]; F[:, 0] = Y[:, 1]; F[1] = Y[2:3]; F[3:3] = 1; F[[]] = 2; R = F
    F = F * 1j; F[:] = Y.real * Y.real; R = F * Y.real
    F[:] = y; F[..., 0] = 1; G = F.copy(); G.fill(2); R = F, G
    G = F; G **= 2; G /= 3; G -= D; G @= np.eye(m, k=1); R = F
    F = F.real.copy(); G = F[1:]; G //= 0.01; G %= 3.5; R = F
    np.add(Y, 1, out=F); np.multiply(F[1:], 2, out=F[1:]); np.sin(F, F); R = F
    np.exp(Y, out=F, where=D > 0); np.negative(D + 0 * Y, out=F, where=Y.real > 0); R = F
    R = D + 0 * Y[0, 0]; R += Y; np.cos(Y, out=R, where=Y.real > 0)
    np.cumsum(Y, axis=0, out=F); R = F, np.sum(Y, axis=1, out=x + 0 * Y[0, 0])
    np.copyto(F, D, where=Y.real > 0); np.fill_diagonal(F, 3); R = F
    R = np.zeros_like(Y); R[1:-1, 1:-1] = Y[2:, 1:-1] - Y[:-2, 1:-1]; R[0, 0] = 1
    for i in range(m): F[i, i] = i; F[i + 1] += F[i]  # many
    for i in range(40): F[1:-1, 1:-1] = (F[2:, 1:-1] + F[:-2, 1:-1] + F[1:-1, 2:] + F[1:-1, :-2]) / 4  # many
    for i in range(400): F[F.real > 2 - i / 200.1] = -3  # many
    for i in range(8): F[F.real > 1 - i / 7.1] *= 0.9; F[F.real < i / 9.1 - 1] = 0.3  # many
    F = np.tile(F, (3, 3)); [(F[i].__iadd__(i), F.__setitem__((slice(None), i), -i)) for i in range(50)]  # many
    for row in F: row *= 2  # many
    F = F * 1j; [F.imag.__setitem__((i, slice(i)), i) for i in range(m)]; R = F  # many
    F[3, 4] = 1e30; F[3, 4] = 1; F[5] = 1e30; F[5] = 1; F[1:3, 1:3] = 1e30; F[1:3, 1:3] = 0; R = F
    R = pickle.loads(pickle.dumps(F[1:])), copy.deepcopy(F)
""")
NON_FINITE = lines("""
    R = Y.real / np.arange(n)[:, None]; R[0] = 0
    R = Y.real / np.arange(m); R[:, 0] = R[:, 1]
    F = Y.real / np.arange(n)[:, None]; R = np.arctan(F), F[1:], np.isinf(F)
    R = Y.real + np.log(np.arange(m)); R[:, 0] = 1
    R = np.arctan(Y.real * np.inf), np.arctan(Y.real / 0), np.exp(Y.real - np.inf)
    R = pb.operators.Diagonal(1 / np.arange(n)) @ Y.real; R[0] = 0
    R = 1 / ((9 + Y.real) * np.arange(n)[:, None]); R[0, :3] = 0; R[0, 3:] = 1
    F = 1 * Y.real; F[2, 3] = np.inf; F[4] = np.nan; G = F.copy(); F[2, 3] = 1; F[4] = 2; R = F, G
    F = 1 * Y.real; F[:2, :2] = -np.inf; R = np.exp(F), np.exp(np.roll(F, 1, 0)), np.diag(F)[2:]
    F = np.log(Y.real); R = np.nan_to_num(F), np.nansum(F, 0), np.nanmax(F), np.nanmean(F)
    F = np.log(Y.real); F[np.isnan(F)] = 0; R = F, np.nancumsum(np.log(Y.real), 1)
    F = np.log(Y.real); R = np.isnan(np.diff(F)), np.isnan(np.pad(F, 1)), np.isnan(np.flip(F))
    R = np.clip(Y.real, np.where(y > 0, -np.inf, 0), np.inf), np.full_like(Y.real, np.inf) > 0
    F = 1 * Y.real; F[0, 0] = np.inf; R = np.linalg.norm(F) == np.inf, F.max() == np.inf
""")
BOOLEANS = [
    f"a, b = Y.real > 0, D > 0; {line}"
    for line in lines("""
    R = a, ~a, a & b, a | (Y.real < -0.1), a ^ b, a == b, a + b, a * b, abs(a), np.maximum(a, b)
    R = a + 1, a * Y, a.astype(float) + b, 1 - a, a.astype(int) + a, Y.astype(bool), a + True
    R = a.sum(), a.sum(axis=0), a.mean(), np.count_nonzero(a, axis=1), a.trace(), np.cumsum(a, 0)
    R = a.any(), a.all(), a.any(axis=0), np.all(a, 1), a.max(), a.min(axis=0), a.argmax(axis=1)
    R = a[1], a[1, 2], a[1:].T, a[[1, 2], [3, 4]], a.diagonal(), np.roll(a, 1, 0), np.diff(a)
    R = np.vstack([a, b]), np.vstack([a, Y]), np.pad(a, 1), np.where(b, a, False), np.triu(a)
    R = a @ b.T, a @ (y > 0), a @ y, a.T @ a, np.dot(a, b.T)
    a[0] = 5; a[1:3] &= b[1:3]; a[:, 2] |= True; a[4, 4] = 0.5; a += b; R = a
    c = np.zeros_like(Y, dtype=bool); c[2:5] = True; F[c] = 0; R = F, c, np.ones_like(a)
    R = np.nonzero(a), np.where(a), Y[a], Y[b], np.sum(Y, where=a), np.sum(Y, 0, where=b)
    R = np.select([a, b], [Y, 2], -1), pb.entrywise(lambda c, z: ~c | (z.real > 0.1), a, Y)  # host
    R = np.allclose(Y, F), np.allclose(2 * Y, F), np.isclose(Y, D, atol=1), np.array_equal(a, a)
    R = Y == list(y), Y != 0, np.isfinite(Y), np.iscomplex(Y), np.signbit(Y.real)
""")
]
FUNCTIONS = results("""
    Y.H if hasattr(Y, 'H') else Y.conj().T, Y.mT, Y.transpose(1, 0), Y.transpose((0, 1))
    np.cumsum(Y, axis=1), Y.cumsum(0), np.add.accumulate(Y), np.cumsum(np.exp(Y), 0)
    np.cumulative_sum(Y, axis=1, include_initial=True)
    np.trapezoid(Y, dx=0.1), np.trapezoid(Y, x, axis=0), np.trapezoid(np.exp(Y), D)
    np.gradient(Y, 0.1, 0.2), np.gradient(Y, np.cumsum(x**2 + 1), 2, edge_order=2), np.gradient(Y)
    np.gradient(Y, np.cumsum(y**2 + 1), axis=1), np.gradient(Y[:2], [1, 3], axis=0)
    np.diff(Y, prepend=0), np.diff(Y, 2, 0, append=Y[:1]), np.diff(Y, 0), np.diff(Y, append=D)
    np.einsum('ij,j->i', Y, y), np.einsum('ij,ij', Y, D), np.einsum('ij,ij->j', Y, np.exp(Y))
    np.einsum('ij,kj', Y, D), np.einsum('ji,jk,lk->li', Y, D, Y, optimize=True), np.einsum('i,ij,j', x, Y, y)
    np.einsum('ii', Y[:m]), np.einsum('ii->i', Y[:m]), np.einsum('ij->', Y), np.einsum('ij->j', Y)
    np.einsum('...j,j', Y, y), np.einsum('i,ij,->ji', x, Y, 2j), np.einsum('ij,k->ik', Y, y)
    np.einsum('ij,kj,ki->', Y, Y, D @ D.T, optimize=True), np.einsum('i...,i...->...', Y, Y)
    np.tensordot(Y, y, 1), np.tensordot(Y, D), np.tensordot(x, Y, (0, 0)), np.tensordot(Y, D, (0, 0))
    np.tensordot(Y, D.T, ([0, 1], [1, 0])), np.inner(Y, y), np.inner(D, Y), np.inner(Y, 2)
    np.dot(Y, 2), Y.dot(y), np.vdot(Y, D), np.vdot(1j * D, Y), np.linalg.multi_dot([D.T, Y, y])
    np.vecdot(Y, Y), np.vecdot(Y, y), np.vecdot(D, Y, axis=0), np.linalg.vecdot(1j * y, Y)
    np.take(Y, [3, -1, 3], axis=1), Y.take(2, 0), np.take(Y, [99], 0, mode='wrap'), np.take(Y, [5, -2])
    np.repeat(Y, 2, axis=0), np.tile(Y, (2, 2)), np.delete(Y, [0, 4], 1), np.compress(x > 0, Y, 0)
    np.insert(Y, 0, 5, axis=0), np.insert(Y, 2, x, axis=1), np.insert(Y, [1, 4], 0, axis=1)
    np.append(Y, D, axis=0), np.vstack([y, Y]), np.column_stack([x, Y]), np.block([[Y, D], [D, D]])
    np.pad(Y, ((1, 2), (3, 0)), constant_values=((1, 2), (3, 4))), np.pad(np.exp(Y), 2, 'reflect')
    np.fft.fft(Y, 31), np.fft.ifft(Y, 8, 0, 'ortho'), np.fft.fft2(Y, norm='forward'), np.fft.ifftn(Y)
    np.fft.rfft(Y.real), np.fft.rfft(Y.real, axis=0), np.fft.rfft2(Y.real), np.fft.ihfft(Y.real)
    np.fft.irfft(Y), np.fft.irfft(Y, 15, 0), np.fft.irfft2(Y), np.fft.hfft(Y, norm='ortho')
    np.fft.irfftn(np.fft.rfftn(Y.real), Y.shape, (0, 1)), np.fft.fftn(Y, (9, -1), (1, 0))
    np.fft.rfftn(Y.real, axes=(1, 0)), np.fft.irfftn(Y, axes=(1, 0)), np.fft.fftn(Y, axes=[0])
    np.fft.fftshift(Y), np.fft.ifftshift(Y, axes=0), np.sin(np.fft.fft2(np.exp(Y)) / 99)[2:5]
    np.linalg.norm(Y, axis=1), np.linalg.norm(np.exp(Y), axis=0, keepdims=True), np.linalg.norm(Y, 2)
    [np.linalg.norm(Y, p, axis=0) for p in (1, 3, np.inf, -np.inf)], np.linalg.vector_norm(Y, ord=3)
    [np.linalg.norm(Y, p) for p in (1, -1, np.inf, 'nuc', 'fro')], np.linalg.matrix_norm(Y, ord=1)
    Y.max(axis=0), np.min(Y, 1, keepdims=True), Y.max(), np.ptp(Y.real, axis=1), np.max(Y, initial=-9, axis=0)
    Y.real.argmax(), np.argmin(Y.real, axis=0), np.maximum.reduce(Y.real), np.add.reduce(Y, 1)
    Y.std(), Y.var(axis=0), np.std(np.exp(Y), 1, ddof=1, keepdims=True), np.prod(1 + Y, axis=0)
    np.median(Y.real, axis=1), np.percentile(Y.real, [10, 50], axis=0), np.prod(1 + Y / 9)
    np.average(Y, 1, y**2), np.average(Y, weights=D**2), np.average(Y, 0, abs(Y)), np.average(Y)
    Y.sum((1, 0), keepdims=True), Y.sum(0, initial=1), np.mean(Y, -1, complex), Y.trace(2)
    np.round(Y, 2), np.angle(Y + 9), np.sinc(Y), np.polyval([1, 2, 3], Y), np.interp(Y.real, [0, 1], [2, 5])
    np.modf(9 * Y.real), divmod(Y.real, 0.07), 3 % (2 + Y.real), np.add(Y, 1, dtype=complex)  # host
    np.tril(Y), np.triu(Y, 2), Y.real.clip(max=0), np.clip(D, Y.real, None), scipy.special.erf(Y)  # host
    Y[np.arange(5)[:, None], np.arange(3)], Y[[[0, 1], [2, 3]], [[4, 5], [6, 7]]], Y[2, [1, 0]]
    Y[[1], [2]], Y[np.int64(1), np.array(2)], Y[5:2], Y[..., 1], Y[-1, ::-3], Y[np.array(1)], Y[()]
    sum(Y), list(Y)[1], np.size(Y, 1), len(Y), Y.reshape(n, -1), np.result_type(Y) == Y.dtype
""")
ONLY_SMALL = lines("""
    np.ravel(F)[0] = 100; F.reshape(-1)[5] = 1; F.flat[7] = 2; F.flatten()[9] = 3; R = F
    flat = F.ravel(); F[0] = 1; R = flat
    np.ravel(F.T)[0] = 1; np.ravel(F[:, 1:])[0] = 1; np.ravel(F[1:])[0] = 1; R = F
    np.add.at(F, ([0, 0], [1, 1]), 100); np.put(F, 3, 1); np.putmask(F, D > 1, 0); R = F
    F[None][0, 0] = 1; F[:, :, None][1] += 1; F[2, 2, ...][...] = 3; R = F
    F.sort(axis=0); np.nan_to_num(F, copy=False); R = F
    np.asarray(F)[0] = 1; np.array(F)[1] = 1; R = F, np.asarray(Y).T, np.array([Y, F])
    R = scipy.linalg.norm(Y), scipy.ndimage.laplace(Y), scipy.fft.dct(Y), D.T.dot(Y)
    R = scipy.integrate.simpson(Y), scipy.linalg.expm(Y[:m]), np.linalg.solve(np.eye(n), Y)
    R = np.zeros((n, m), Y.dtype); R[1:] = Y[1:]
    R = np.zeros((n, m), Y.dtype); np.cumsum(Y, 0, None, R)
    R = np.zeros_like(Y.real, dtype=int); R[0] = 1.5
    R = np.roll(Y, 3), np.cumsum(Y), np.sort(Y), np.kron(Y, Y), Y.sum(axis=()), np.vdot(Y, Y.T)
    R = np.stack([Y, F]), np.median(Y), Y[np.array([[0, 1]])], Y[True], np.outer(Y, y)
""")
# By a part of the message.
REFUSED = {
    "read-only": """
        Y[0] += 1
        row, column = F[0], F[:, 0]; row += 1
        F.diagonal()[0] = 1
    """,
    "a LowRank is immutable": """
        Y[1:] += 1
        Y.T[0] = 1
        Y.real[0, 0] = 1
        np.add(Y, 1, out=Y)
        np.add.at(Y, (0, 0), 1)
        np.fill_diagonal(Y, 0)
    """,
    "read-only|needs the whole": """
        np.ravel(Y)[0] = 1
        np.asarray(Y)[0] = 1
    """,
    "could not be passed on: assign to the expression": "part = F[0][1:]; column = F[:, 1]; part += 1; F.sum()",
    "would change the dtype": "F = Y.real.copy(); row = F[0]; F *= 1j",
    "need boolean operands": "~(1 * (Y.real > 0))",
    "in an index must be boolean": "F[Y] = 0",
    "means something else for a numpy.matrix": """
        np.asmatrix(D) * Y
        Y * np.asmatrix(D)
        (np.asmatrix(D @ D.T) @ Y) * Y
        (np.asmatrix(D @ D.T) @ Y)[0]
        (np.asmatrix(D @ D.T) @ Y).sum(axis=1)
        (Y + scipy.sparse.csr_matrix(D)) ** 2
    """,
    "was not converted to numbers": "1.0 * np.asarray(Y, dtype=object)",
    "cannot assign shape": """
        F[1:] += Y
        F[0] = D
        F[D > 0] = y
    """,
}

IDIOMS = WRITES + NON_FINITE + BOOLEANS + FUNCTIONS


def run(code, Y, dense=False):
    rng, (n, m) = np.random.default_rng(1), Y.shape
    Y = Y.to_dense() if dense else Y
    names = {
        "np": np, "pb": pb, "scipy": scipy, "copy": copy, "pickle": pickle, "n": n, "m": m,
        "Y": Y, "F": 2 * Y, "x": normal(rng, n), "y": normal(rng, m), "D": normal(rng, n, m),
    }  # fmt: skip
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the matrix subclass")
        exec(code, names)
    return names.get("R", names["F"])


def start(dtype, shape=(N, M)):
    return 3 * random_lowrank(np.random.default_rng(0), *shape, 3, dtype)


def check(code, Y, put=lambda Y: Y):
    with np.errstate(all="ignore"):
        assert_same(run(code, put(Y.truncate())), run(code, Y, dense=True))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("code", IDIOMS)
def test_same_as_numpy(code, form, dtype):
    with in_form(form):
        check(code, start(dtype))


@pytest.mark.parametrize("code", [c for c in IDIOMS if not c.endswith(("# host", "# many"))])
def test_same_on_other_backends(lib, code):
    with in_form("tiles" if lib.name != "numpy" else "dense"):
        check(code, start(complex), lib.lowrank)


@pytest.mark.long
@pytest.mark.parametrize("code", [c for c in IDIOMS if not c.endswith("# many")])
def test_same_above_the_real_limit(code):
    check(code, start(float, (1100, 1000)))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("code", ONLY_SMALL)
def test_what_needs_the_whole_matrix_is_refused_above_the_limit(code, dtype):
    check(code, start(dtype))
    with in_form("tiles"), pytest.raises(TypeError, match=r"whole \d+×\d+ matrix: .*to_dense"):
        run(code, start(dtype).truncate())


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize(("code", "message"), [(c, m) for m in REFUSED for c in lines(REFUSED[m])])
def test_refused(code, message, form):
    Y = start(complex).truncate()
    before = Y.to_dense()
    with in_form(form), pytest.raises((TypeError, ValueError), match=message):
        run(code, Y)
    assert np.array_equal(Y.to_dense(), before)
