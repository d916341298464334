"""A run over a span: a loop over its stepper, with outputs, a history and a progress bar."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

from portabug._control.state import State
from portabug._driver.arguments import checked_settings, configured
from portabug._driver.history import History, assembled
from portabug._driver.solution import IntegrationError, Solution, Step
from portabug._driver.stepper import Stepper
from portabug._foundations import checks
from portabug._foundations.errors import LostDataError, StepFailure, import_extra
from portabug._state.layout import Layout
from portabug.backend import Backend, _registry

_LAYOUT = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
_OPEN_LAYOUT = "{elapsed}{postfix}"


class Run:
    def __init__(
        self,
        f: Callable[[float, Any], Any],
        t_span: Any,
        y0: Any,
        *,
        rank: Any,
        rtol: Any,
        atol: Any,
        conserve: Any,
        structure: Any,
        backend: str | Backend | None,
        save: Callable[[float, Any], Any] | None = None,
        **options: Any,
    ) -> None:
        checks.function("f", f, "t", "Y")
        if save is not None:
            checks.function("save", save, "t", "Y")
        layout, starts = Layout.of("y0", y0)
        self.settings = settings = checked_settings(t_span, **options)
        if layout.is_system and not settings.method.takes_systems:
            raise ValueError(
                f"{settings.method!r} does not support systems: use RKBUG or ImplicitBUG"
            )
        owners = (kind.backend for kind in layout.kinds if kind.backend is not None)
        place = (
            _registry.common(_registry.host(), *owners)
            if backend is None
            else _registry.named(backend)
        )
        self.layout, starts = configured(
            layout, starts, settings, place, rtol,
            rank=rank, atol=atol, conserve=conserve, structure=structure,
        )  # fmt: skip
        self.stepper = Stepper(f, self.layout, starts, settings, place)
        self.save, self.given_method = save, options["method"]
        self.outputs: list[Any] = []
        self.history: History = []

    @property
    def state(self) -> State:
        return self.stepper.state

    @property
    def failures(self) -> tuple[type[BaseException], ...]:
        """The exceptions that mean that work was lost."""
        return LostDataError, *self.stepper.backend.failures()

    def __iter__(self) -> Iterator[Step]:
        stepper, layout = self.stepper, self.layout
        self.collect_outputs()
        while stepper.state.time.since(self.settings.end):
            try:
                stepper.advance(self._next_stop(), self.history)
            except StepFailure as failure:
                raise self.failure(str(failure)) from None
            except self.failures as error:
                cause = f"the {stepper.backend.name} backend lost its work ({error!r})"
                raise self.failure(cause) from error
            self.collect_outputs()
            yield Step(stepper.state.t, layout.given(layout.presented(stepper.state.y)))

    def _next_stop(self) -> float:
        """The next output time, jump or end."""
        settings = self.settings
        pending = settings.t_eval[len(self.outputs) :]
        stop = float(pending[0]) if len(pending) else settings.end
        if abs(stop - settings.end) <= settings.rounding(stop):
            stop = settings.end
        return (min if settings.direction > 0 else max)(stop, settings.next_jump(self.state.time))

    def collect_outputs(self) -> None:
        settings, now = self.settings, self.state.time
        for time in settings.t_eval[len(self.outputs) :]:
            if -settings.direction * now.since(time) > settings.rounding(now.t):
                return
            self.outputs.append(self._output(float(time)) if settings.must_finish else None)

    def _output(self, t: float) -> Any:
        Y = self.layout.presented(self.state.y)
        return Y if self.save is None else self.save(t, self.layout.given(Y))

    def solution(self) -> Solution:
        outputs, times = self.outputs * self.settings.must_finish, self.settings.t_eval
        is_saved = self.save is not None
        return assembled(self.state, self.history, self.layout, times, outputs, is_saved)

    def failure(self, cause: str) -> IntegrationError:
        message = f"stopped at t = {self.state.t:.10g}: {cause}"
        return IntegrationError(message, self.solution())


def followed(run: Run, progress: bool) -> Iterator[Step]:
    """The steps of a run, with a bar if `progress`."""
    if not progress:
        return iter(run)
    return _with_bar(run, import_extra("tqdm.auto", "progress", "progress=True").tqdm)


def _with_bar(run: Run, tqdm: Any) -> Iterator[Step]:
    start, duration, before = run.settings.start, run.settings.duration, run.state.t
    total, layout = (duration, _LAYOUT) if math.isfinite(duration) else (None, _OPEN_LAYOUT)
    with tqdm(total=total, initial=abs(before - start), bar_format=layout) as bar:
        for step in run:
            ranks = [rank for rank in run.history[-1].ranks if rank]
            rank, h = "/".join(map(str, ranks)), abs(step.t - before)
            bar.set_postfix_str(f"t={step.t:.4g}, rank={rank}, dt={h:.2e}", refresh=False)
            bar.n, before = abs(step.t - start), step.t
            bar.update(0)
            yield step
