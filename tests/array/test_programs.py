"""Random programs, run on a dense array and on a `LowRank`, must leave the same variables."""

import re
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

import portabug as pb
from dense_twin import FORMS, assert_same, in_form
from oracles import normal, random_lowrank

# In each line, A and B are earlier variables of one shape n×m. x, y and D are constants of shapes
# (n,), (m,) and (n, m), i and j are indices, s and t slices, I and J lists, and c is a number.
# Thresholds are odd numbers, so that roundoff does not decide a comparison.
VIEWS = """
    A[s, t]; A[s]; A.T; A[::-1]; A.real; np.flip(A, 1); np.rot90(A); A.conj(); A[:, j, None]
    A.imag if np.iscomplexobj(A) else A; np.swapaxes(A[s], 0, 1)
"""
MATRICES = """
    A + B; A - c * B; A * B; A / (2 + abs(B)); A**2; -A; A.copy(); A * y; A + x[:, None]; A + D
    np.sin(A.real); np.exp(1j * A.real); abs(A); np.maximum(A.real, B.imag); A @ B.T / m; D.T @ A
    np.where(A.real > 0.0137, B, c); np.clip(A.real, -0.3, 0.4); 1.0 * (abs(A) < 0.237)
    A[I]; A[:, J]; A[np.ix_(I, J)]; np.take(A, J, axis=1); np.roll(A, i, 0); np.zeros_like(A)
    np.cumsum(A, 0); np.fft.fft(A, norm="ortho"); np.fft.ifft2(A); np.fft.fftshift(A)
    np.fft.rfft(A.real, axis=0); np.pad(A, 1, "edge")[1:, :-1]; np.vstack([A[s], B])[-n:]
    np.diff(A, prepend=c); np.gradient(np.pad(A, 1), 2.0, axis=1)[1:-1, 1:-1]; np.triu(A, j - i)
    np.einsum("ij,j->ji", A, y); np.tensordot(A, D, (0, 0)); A - A.mean(axis=0, keepdims=True)
    pb.entrywise(lambda a, b: a / (1 + abs(b)), A, B); A.astype(complex); A * A[i]
"""
VECTORS = """
    A[i]; A[:, j]; A[i, t]; A[i].copy(); A[I, j]; A.sum(axis=0); A @ y; A.real.max(axis=1)
    np.linalg.norm(A, axis=1); np.trapezoid(np.tile(A, 2)); 1.0 * np.any(A.real > 0.0137, axis=0)
    np.einsum("ij,ij->i", A, B); A.diagonal().copy()
"""
WRITES = """
    A[s, t] = B[s, t]; A[s] = c; A[:, t] = y[t]; A[i] = A[-1]; A[:, j] = x; A[i, j] = c; A[i] = 0
    A[I] = D[I]; A[:, J] += c; A[I, j] = c; A[np.ix_(I, J)] = c; A[I[:1], J[:1]] *= c
    A[s] += B[s]; A[s, t] *= c; A[i] -= y; A[:, j] *= x; A += B; A *= B; A -= c; A /= 2 + abs(B)
    A[B.real > 0.0137] = c; A[D > 0.5] += c; A[x > 0] = 0; A.real = B.real; A[...] = B[::-1]
    np.multiply(B, c, out=A); np.cos(B.real, out=A.real); np.add(A, B, out=A, where=D > 0)
    A[i, j] = np.inf THEN A[i, j] = c; A[s] = np.nan THEN A[s] = c
    np.copyto(A, B, where=D < 0)
"""
VECTOR_WRITES = "v += c; v[0] = c; v[::2] *= c; v[:] = v[::-1]"
# All that may be refused: arrays that cannot be kept in step with their matrix.
REFUSALS = "read-only|could not be passed on"


def lines(text):
    return st.sampled_from([line.strip() for line in re.split("[;\n]", text) if line.strip()])


NUMBERS = st.integers(0, 2**16)


class Conjugates(RuleBasedStateMachine):
    def __init__(self, dtype, shape, tally):
        super().__init__()
        Y = (9 * random_lowrank(np.random.default_rng(0), *shape, 3, dtype)).truncate()
        self.matrices = [(Y, Y.to_dense()), (2 * Y, 2 * Y.to_dense())]
        self.vectors, self.frozen = [], self.matrices[0][1]
        self.tally, self.is_over, self.size = tally, False, 1.0

    def operands(self, first, second, key):
        """The names that a line may use, for each twin."""
        A, B = (self.matrices[-1 - k % len(self.matrices)] for k in (first, second))
        rng, (n, m) = np.random.default_rng(key), A[1].shape
        if B[1].shape != (n, m):
            n, m = min(n, B[1].shape[0]), min(m, B[1].shape[1])
            A, B = ([X[:n, :m] for X in pair] for pair in (A, B))
        names = {"np": np, "pb": pb, "n": n, "m": m, "c": rng.choice([-1.5, 0.5, 2.0])}
        names |= {"x": normal(rng, n), "y": normal(rng, m), "D": normal(rng, n, m)}
        for (index, part, many), k in zip(["isI", "jtJ"], (n, m), strict=True):
            start, step = int(rng.integers(-(-k // 3))), int(rng.choice([1, 1, 2, -1]))
            names[index], names[many] = int(rng.integers(k)), rng.integers(-k, k, 4).tolist()
            names[part] = slice(k - 1 - start, None, step) if step < 0 else slice(start, None, step)
        return [names | {"A": a, "B": b} for a, b in zip(A, B, strict=True)]

    @contextmanager
    def ending_if_refused(self):
        try:
            yield
        except ValueError as error:
            if not re.search(REFUSALS, str(error)):
                raise
            self.is_over = True
            self.tally["refused"] += 1

    def run(self, line, ours, dense):
        if not self.is_over:
            with self.ending_if_refused():
                exec(line, ours)
        if self.is_over:
            return
        exec(line, dense)
        self.tally["run"] += 1
        self.size = max(self.size, *(np.abs(dense.get(k, 0)).max() for k in "AR"))
        self.is_over = self.size > 1e3  # Roundoff would grow with the entries.

    def compare(self, ours, dense):
        if not self.is_over:
            with self.ending_if_refused():
                assert_same(ours, dense, 1e-9 * self.size)

    def make(self, line, variables, *choices):
        ours, dense = self.operands(*choices)
        self.run(f"R = {line}", ours, dense)
        if not self.is_over:
            variables.append((ours["R"], dense["R"]))

    @rule(line=lines(VIEWS), first=NUMBERS, key=NUMBERS)
    def view(self, line, first, key):
        self.make(line, self.matrices, first, first, key)

    @rule(line=lines(MATRICES), first=NUMBERS, second=NUMBERS, key=NUMBERS)
    def matrix(self, line, first, second, key):
        self.make(line, self.matrices, first, second, key)

    @rule(line=lines(VECTORS), first=NUMBERS, second=NUMBERS, key=NUMBERS)
    def vector(self, line, first, second, key):
        self.make(line, self.vectors, first, second, key)

    @rule(line=lines(WRITES), first=NUMBERS, second=NUMBERS, key=NUMBERS)
    def write(self, line, first, second, key):
        ours, dense = self.operands(first, second, key)
        if np.shares_memory(dense["A"], self.frozen):
            return
        for names in ours, dense:
            names["B"] = names["B"] if np.iscomplexobj(dense["A"]) else names["B"].real
        self.run(line.replace(" THEN", ";"), ours, dense)

    @rule(line=lines(VECTOR_WRITES), which=NUMBERS)
    def write_vector(self, line, which):
        if self.vectors:
            ours, dense = ({"v": v, "c": 1.5} for v in self.vectors[which % len(self.vectors)])
            if not np.shares_memory(dense["v"], self.frozen):
                self.run(line, ours, dense)

    # Reading everything after each line would hide what goes wrong between two reads.
    @rule(which=NUMBERS)
    def read(self, which):
        variables = self.matrices + self.vectors
        self.compare(*variables[which % len(variables)])

    def teardown(self):
        for pair in self.vectors + self.matrices:
            self.compare(*pair)


def run_programs(dtype, shape, count, number):
    tally = {"run": 0, "refused": 0}
    options = settings(
        max_examples=count,
        stateful_step_count=25,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    with np.errstate(all="ignore"):
        run_state_machine_as_test(
            seed(number)(lambda: Conjugates(dtype, shape, tally)), settings=options
        )
    assert tally["run"] > max(3 * count, 20 * tally["refused"])


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.long
def test_programs(form, dtype):
    with in_form(form):
        run_programs(dtype, (17, 14), 25, FORMS.index(form))


@pytest.mark.long
@pytest.mark.parametrize("dtype", [pytest.param(float, marks=pytest.mark.slow), complex])
def test_programs_across_the_real_limit(dtype):
    run_programs(dtype, (1100, 1000), 8, 3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", FORMS)
def test_many_programs(form, dtype):
    with in_form(form):
        run_programs(dtype, (17, 14), 500, 10 + FORMS.index(form))
