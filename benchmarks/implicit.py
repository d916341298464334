"""ImplicitBUG on four stiff problems. Each error is in units of `rtol`."""

from functools import partial

import numpy as np

import portabug as pb
from measure import report, seconds, timed
from stiff_problems import BGK, Diffusion, Radiation, Riccati


def solve(f, problem, **options):
    return pb.solve(f, (0, problem.end), problem.y0, method=pb.ImplicitBUG(), **options)


def distance(A, B):
    return np.linalg.norm(A - B) / np.linalg.norm(B)


def report_error(label, run, exact, rtol):
    detail = f"{run.stats.steps} steps, rank {run.final.rank}"
    error = distance(run.final.to_dense(), exact) / rtol
    report(f"{label}: error", error, at_most=10, detail=detail)


def diffusion(steps=20, rtol=1e-6):
    small, large = Diffusion(512), Diffusion(4096)
    options = {"dt": small.end / steps, "rtol": rtol}
    runs = [partial(solve, problem.f, problem, **options) for problem in (small, large)]
    direct, ours, ours_large = seconds(partial(small.on_full_grid, steps), *runs, budget=15)
    detail = f"{ours:.2f} s against {direct:.2f} s"
    report("diffusion, 512²: speed over sparse LU", direct / ours, at_least=5, detail=detail)
    report("diffusion: time at 4096² over 512²", ours_large / ours, at_most=10)
    report_error("diffusion, 512², the same steps", runs[0](), small.on_full_grid(steps), rtol)
    # No direct solve fits at this size, so a far tighter run of the same steps stands in.
    tight = solve(large.f, large, dt=options["dt"], rtol=rtol / 1000).final
    error = (runs[1]().final - tight).norm() / tight.norm() / rtol
    report("diffusion, 4096², against a tighter run: error", error, at_most=10)

    coarse, fine = small.on_full_grid(100), small.on_full_grid(200)
    (run, ours), (_, ours_large) = (
        timed(partial(solve, p.f, p, rtol=1e-4)) for p in (small, large)
    )
    report_error("diffusion, 512², steps from rtol", run, (4 * fine - coarse) / 3, 1e-4)
    detail = f"{ours_large:.2f} s against {ours:.2f} s"
    report("  time at 4096² over 512²", ours_large / ours, at_most=10, detail=detail)


def radiation(rtol=1e-4):
    steps = {}
    for epsilon in 1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8:
        problem = Radiation(epsilon)
        run = solve(problem.f, problem, rtol=rtol)
        report_error(f"radiation, ε = {epsilon:g}", run, problem.exact(), rtol)
        steps[epsilon] = run.stats.steps
    most = max(count for epsilon, count in steps.items() if epsilon < 1e-2)
    report("radiation: most steps below ε = 0.01, over those at it", most / steps[1e-2], at_most=2)


def bgk(rtol=1e-4):
    for rate in 1, 1e2, 1e4, 1e6, 1e8:
        problem = BGK(rate)
        run = solve(problem.f, problem, rtol=rtol, conserve=problem.W)
        report_error(f"BGK, rate {rate:g}", run, problem.exact(), rtol)
        before, after = (np.sum(Y @ problem.W, axis=0) for Y in (problem.y0, run.final))
        report("  change of mass, momentum and energy", distance(after, before), at_most=1e-11)


def riccati(rtol=1e-4):
    problems, times = (Riccati(12), Riccati(47)), []
    for problem in problems:
        run, time = timed(lambda p=problem: solve(p.right_hand_side(), p, rtol=rtol))
        report_error(f"Riccati, {problem.y0.shape[0]} unknowns", run, problem.exact(), rtol)
        times.append(time)
    problems = Riccati(25), Riccati(97)
    times += [timed(lambda p=p: solve(p.right_hand_side(), p, rtol=rtol))[1] for p in problems]
    for label, (short, long) in ("144 to 2209", times[:2]), ("625 to 9409", times[2:]):
        detail = f"{long:.1f} s against {short:.1f} s"
        report(f"Riccati: growth of the time from {label}", long / short, at_most=30, detail=detail)


if __name__ == "__main__":
    diffusion()
    radiation()
    bgk()
    riccati()
