"""Vlasov–Poisson in four and six dimensions, with a tolerance and nothing else."""

import resource

import numpy as np
import scipy.optimize

import portabug as pb
from measure import report, seconds, timed

RATE, FREQUENCY = 0.15336, 1.41566


def landau():
    plasma = pb.problems.vlasov_poisson(32, 32, "landau", dimensions=3)

    def run():
        taken = pb.steps(plasma.f, (0, 10), plasma.y0, rtol=1e-4)
        return np.transpose([(s.t, plasma.field_energy(s.y), s.y.rank) for s in taken])

    def wave(t, size, rate, frequency, phase):
        return size * np.exp(-2 * rate * t) * np.cos(frequency * t - phase) ** 2

    (t, energy, ranks), duration = timed(run)
    late = t > 3  # Faster modes have died out by then.
    _, rate, frequency, _ = scipy.optimize.curve_fit(
        wave, t[late], energy[late], [energy[0], 0.1, 1.35, 0]
    )[0]
    report(
        "peak resident GB, Landau damping on 32³ × 32³",
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        at_most=2,
        detail=f"{duration:.0f} s, {len(t)} steps, rank up to {ranks.max():.0f}",
    )
    for name, value, known in ("rate", rate, RATE), ("frequency", frequency, FREQUENCY):
        report(
            f"  error of the {name}", abs(value / known - 1), at_most=0.01, detail=f"{value:.5f}"
        )


def two_stream():
    plasma, runs = pb.problems.vlasov_poisson(64, 64, dimensions=2), {}

    def run(name, **options):
        runs[name] = pb.solve(plasma.f, (0, 15), plasma.y0, **options)

    ours, tuned = seconds(lambda: run("ours", rtol=1e-4), lambda: run("tuned", dt=0.05, rank=13))
    run("reference", dt=0.025, rank=22)
    stats, right = runs["ours"].stats, runs["reference"].final
    errors = [(runs[name].final - right).norm() / right.norm() for name in ("ours", "tuned")]
    detail = f"{ours:.1f} against {tuned:.1f} s; {stats.steps} steps, {stats.rejected} rejected"
    report(
        "time over hand-tuned, two-stream on 64² × 64²", ours / tuned, at_most=0.5, detail=detail
    )
    report("  largest rank", stats.ranks.max(), at_most=18)
    report("  error", errors[0], at_most=1e-3, detail=f"hand-tuned: {errors[1]:.1e}")


if __name__ == "__main__":
    landau()  # First, because the peak of memory is that of the whole process.
    two_stream()
