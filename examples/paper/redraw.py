"""Redraw the figures of section 4 of the RK-BUG paper. Stop at any time: finished runs are kept."""

import argparse
import json
import multiprocessing
import os
import signal
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

from tqdm import tqdm

from experiments import FULL, SHORT, carry_out, runs
from figures import draw


def shortenings(problem):
    short, full = SHORT[problem], FULL[problem]
    pairs = {
        "end time": (short.end, full.end),
        "smallest h": (short.steps[-1], full.steps[-1]),
        "largest rank": (short.ranks[-1], full.ranks[-1]),
        "grid": (short.n, full.n),
    }
    return ", ".join(f"{name} {a:g} for {b:g}" for name, (a, b) in pairs.items() if a != b)


def urgency(run, study):
    """Short runs come first, and those that show the order before those that show a plateau."""
    shows_order = run.rank == study.ranks[-1] or run.variant == "adaptive"
    return run.end / run.h * (1 if shows_order else 8)


def carry_out_all(pending, folder, options):
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    deaf = signal.SIGINT, signal.SIG_IGN  # Ctrl-C is for this process, which ends the others.
    deadline = None if options.minutes is None else time.monotonic() + 60 * options.minutes
    with (
        multiprocessing.get_context("spawn").Pool(options.processes, signal.signal, deaf) as pool,
        suppress(multiprocessing.TimeoutError),
    ):
        work = partial(carry_out, folder=folder, backend=options.backend)
        done = pool.imap_unordered(work, pending)
        for _ in tqdm(pending, unit="run"):
            done.next(deadline and max(0, deadline - time.monotonic()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--full", action="store_true", help="the paper's settings; takes many hours"
    )
    parser.add_argument("--only", choices=list(FULL), nargs="+", default=list(FULL))
    parser.add_argument("--output", type=Path, default=Path("output/paper"))
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--minutes", type=float, help="stop then, and draw the runs that are done")
    parser.add_argument("--backend", default="numpy")
    options = parser.parse_args()

    folder = options.output / ("full" if options.full else "short")
    (folder / "runs").mkdir(parents=True, exist_ok=True)
    studies = {problem: (FULL if options.full else SHORT)[problem] for problem in options.only}
    if not options.full:
        notice = "".join(f"  {problem}: {shortenings(problem)}\n" for problem in SHORT)
        notice = f"Shortened, compared with --full:\n{notice}"
        (folder / "shortened.txt").write_text(notice)
        print(notice, end="")

    wanted = [run for problem, study in studies.items() for run in runs(problem, study)]
    pending = [run for run in wanted if not run.path(folder).exists()]
    carry_out_all(
        sorted(pending, key=lambda run: urgency(run, studies[run.problem])), folder, options
    )

    for problem, study in studies.items():
        done = [run for run in runs(problem, study) if run.path(folder).exists()]
        print(f"{problem}: {len(done)} of {len(runs(problem, study))} runs are done")
        if done:
            results = {run: json.loads(run.path(folder).read_text()) for run in done}
            draw(folder, problem, study, results)
    print(f"Figures and their numbers are in {folder}")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        raise SystemExit("Stopped. The same command continues from here.") from None
