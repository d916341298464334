"""Checkpoints: a folder of stores that are written once, and a header that names the valid ones.

Replacing that header is the only act that changes what the checkpoint means.
"""

from __future__ import annotations

import math
import re
import shutil
import time
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from portabug._array.matrices import LowRank, as_matrix, term_of
from portabug._driver.run import Run, assembled
from portabug._driver.solution import Solution
from portabug._driver.state import State
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import Small, Tall, epsilon
from portabug._storage import states, stores
from portabug._storage.values import zarr
from portabug.backend import Backend, small

# Between output times: seconds from one checkpoint to the next, at least, and per second spent.
SHORTEST_INTERVAL = 10.0
_WAIT_PER_WRITE = 20
# Equal starts differ by this many ε between backends.
_SAME_START = 1000
_AUTOMATIC = "chosen automatically"
_OWN_NAME = re.compile(r"(state|outputs)-[0-9a-f]{32}")


def _as_pairs(values: Small) -> list[list[float]]:
    return [[z.real, z.imag] for z in values.astype(complex).ravel().tolist()]


def _fingerprints(run: Run, Y: LowRank) -> dict[str, list[list[float]]]:
    """A few random projections of the start and of `conserve`, whatever their factors."""
    backend = run.backend

    def projected(X: Tall, side: int) -> Small:
        directions = gaussian(backend, X.shape[0], 2, Y.dtype, (0, Stream.FINGERPRINT, side))
        return backend.evaluate([backend.gram([X], [directions])])[0][0].conj().T

    U, core, W = term_of(Y)
    moments = np.zeros((2, 0)) if run.directions is None else projected(run.directions, 1)
    return {
        "y0": _as_pairs(projected(U, 0) @ core @ projected(W, 1).T),
        "conserve": _as_pairs(moments @ moments.conj().T),
    }


def _settings(run: Run) -> dict[str, Any]:
    settings, Y = run.settings, run.state.y
    return {
        "shape of y0": list(Y.shape),
        "dtype of y0": Y.dtype.name,
        "t_span": [settings.start, settings.end],
        "t_eval": settings.t_eval.tolist(),
        "method": repr(settings.method) if len(settings.methods) == 1 else _AUTOMATIC,
        "rank": repr(settings.rank),
        "use of save": run.save is not None,
        "number of conserved moments": run.conserved,
        **{name: getattr(settings, name) for name in ("dt", "rtol", "atol", "seed")},
        "first_step": settings.first_step,
        "max_step": "inf" if settings.max_step == math.inf else settings.max_step,
        "jumps": list(settings.jumps) or None,
    }


def _difference(name: str, then: Any, now: Any) -> str:
    if name == "t_eval" and len(then) != len(now):
        return f"t_eval had {len(then)} times, and now has {len(now)}"
    if name == "t_eval":
        i = next(i for i, (a, b) in enumerate(zip(then, now, strict=True)) if a != b)
        name, then, now = f"t_eval[{i}]", then[i], now[i]
    return f"{name} was {then}, and is now {now}"


def _upgraded(header: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """A header of version 1, with what version 2 would have said of the same call."""
    settings = dict(header["settings"])
    if now["method"] == _AUTOMATIC and settings["method"] == "RKBUG('dopri5')":
        settings["method"] = _AUTOMATIC
    return header | {"settings": settings}


def _start_of_version_1(run: Run, y0: Any) -> tuple[LowRank, float]:
    """y0 as it was truncated for the fingerprints of that version, and what that lost."""
    duration = run.settings.duration or 1.0
    share = (run.settings.dt or 1e-3 * duration) / duration / 2
    return run.truncated_start(as_matrix("y0", y0), share, spare=False)


def _contents(path: Path, header: dict[str, Any], backend: Backend) -> tuple[State, Any, list[Any]]:
    try:
        stored = stores.read_store(path / header["state"], backend)
        outputs = [y for name in header["outputs"] for y in stores.read_store(path / name, backend)]
        history = [(t, int(rank), error) for t, rank, error in stored["history"].tolist()]
        return states.from_fields(stored["state"], header["format"]), history, outputs
    except (FileNotFoundError, KeyError) as error:
        raise stores.damaged(path, error) from error


def checkpointed_solution(path: Path, backend: Backend) -> Solution:
    header = stores.read_header(path)
    if header.get("state") is None:
        raise ValueError(f"the checkpoint at {path} holds no state yet")
    settings = header["settings"]
    state, history, outputs = _contents(path, header, backend)
    return assembled(state, history, np.array(settings["t_eval"]), outputs, settings["use of save"])


class Checkpoint:
    def __init__(self, path: Any, run: Run, y0: Any) -> None:
        """Claim `path` for a run, and move the run to where a checkpoint there has got."""
        zarr()
        self._path, self._run = stores.as_path("checkpoint", path), run
        self._header: dict[str, Any] = {
            "settings": _settings(run),
            "fingerprints": _fingerprints(run, run.state.y),
            "state": None,
            "outputs": [],
        }
        self._written = -1, 0
        if stores.is_unused(self._path):
            self._path.mkdir(parents=True, exist_ok=True)
            stores.write_header(self._path, "checkpoint", **self._header)
        else:
            self._resume(y0)
        self._due = time.monotonic() + SHORTEST_INTERVAL

    def _resume(self, y0: Any) -> None:
        try:
            header = stores.read_header(self._path)
        except ValueError as error:
            raise ValueError(f"cannot use checkpoint: {error}") from None
        if header["kind"] != "checkpoint":
            raise ValueError(f"cannot use checkpoint: {self._path} holds a saved result")
        if header["format"] == 1:
            header = _upgraded(header, self._header["settings"])
        differences, lost = self._other_settings(header), 0.0
        if not differences:  # Other settings truncate the same start differently.
            start = self._run.state.y
            if header["format"] == 1:
                start, lost = _start_of_version_1(self._run, y0)
            differences = self._other_start(header, start)
        if differences:
            raise ValueError(
                f"the checkpoint at {self._path} belongs to another run: {'; '.join(differences)}. "
                "Choose another path, or delete it to start again"
            )
        if header["state"] is not None:
            state, history, outputs = _contents(self._path, header, self._run.backend)
            if header["format"] == 1 and history:  # It left the start out of the losses.
                history[0] = (*history[0][:2], history[0][2] + lost)
            self._run.restore(state, history, outputs)
            self._header |= {name: header[name] for name in ("state", "outputs")}
            self._written = self._run.state.steps, len(self._run.outputs)

    def _other_settings(self, header: dict[str, Any]) -> list[str]:
        return [
            _difference(name, header["settings"].get(name), now)
            for name, now in self._header["settings"].items()
            if header["settings"].get(name) != now
        ]

    def _other_start(self, header: dict[str, Any], start: LowRank) -> list[str]:
        for name, now in _fingerprints(self._run, start).items():
            then = np.array(header["fingerprints"][name])
            size, gap = max(small.norm(then), small.norm(np.array(now))), small.norm(then - now)
            if gap > _SAME_START * epsilon(start.dtype) * size:
                return [f"{name} differs, by about {gap / size:.1e} of its size"]
        return []

    def write_if_due(self) -> None:
        if len(self._run.outputs) > self._written[1] or time.monotonic() >= self._due:
            self.write()

    def write(self) -> None:
        run, began = self._run, time.monotonic()
        state, (steps, count) = run.state, self._written
        if (state.steps, len(run.outputs)) == (steps, count):
            return
        header = dict(self._header)
        try:
            history = np.array(run.history[: state.steps], float).reshape(-1, 3)
            header["state"] = self._store(
                "state", {"state": states.as_fields(state), "history": history}
            )
            if run.outputs[count:]:
                header["outputs"] = [
                    *header["outputs"],
                    self._store("outputs", run.outputs[count:]),
                ]
            stores.write_header(self._path, "checkpoint", **header)
            self._header, self._written = header, (state.steps, len(run.outputs))
        finally:
            self._tidy()
        now = time.monotonic()
        self._due = now + max(SHORTEST_INTERVAL, _WAIT_PER_WRITE * (now - began))

    def _store(self, label: str, value: Any) -> str:
        name = f"{label}-{uuid.uuid4().hex}"
        stores.write_store(self._path / name, value)
        return name

    def _tidy(self) -> None:
        # An interrupt can come between the header's replacement and our note of it.
        headers = self._header, stores.read_header(self._path)
        valid = {name for header in headers for name in (header["state"], *header["outputs"])}
        for entry in self._path.iterdir():
            if _OWN_NAME.fullmatch(entry.name) and entry.name not in valid:
                shutil.rmtree(entry, ignore_errors=True)
