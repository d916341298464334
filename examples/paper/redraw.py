"""Redraw the figures of section 4 of the RK-BUG paper. Stop at any time: finished runs are kept."""

import argparse
import json
import multiprocessing
import os
import signal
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--full", action="store_true", help="the paper's settings; takes many hours"
    )
    parser.add_argument("--only", choices=list(FULL), nargs="+", default=list(FULL))
    parser.add_argument("--output", type=Path, default=Path("output/paper"))
    parser.add_argument("--processes", type=int, default=os.cpu_count())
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
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    deaf = signal.SIGINT, signal.SIG_IGN  # Ctrl-C is for this process, which ends the others.
    with multiprocessing.get_context("spawn").Pool(options.processes, signal.signal, deaf) as pool:
        done = pool.imap_unordered(
            partial(carry_out, folder=folder, backend=options.backend), pending
        )
        for _ in tqdm(done, total=len(wanted), initial=len(wanted) - len(pending), unit="run"):
            pass

    for problem, study in studies.items():
        results = {run: json.loads(run.path(folder).read_text()) for run in runs(problem, study)}
        draw(folder, problem, study, results)
    print(f"Figures and their numbers are in {folder}")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        raise SystemExit("Stopped. The same command continues from here.") from None
