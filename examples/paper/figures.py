"""The figures of section 4, each with its numbers in a CSV file of the same name."""

import csv

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import MaxNLocator, NullLocator

from experiments import ORDERS, RIVALS


class Figure:
    def __init__(self, path, titles, x, y):
        self._path, self._x, self._y, self._rows = path, x, y, []
        self._ticks = {}
        size = (3.1 * len(titles) + 0.5, 3.3)
        self._figure, axes = plt.subplots(1, len(titles), figsize=size, layout="constrained")
        self.panels = dict(zip(titles, axes, strict=True))
        for title, panel in self.panels.items():
            panel.set(title=title, xlabel=x, yscale="log")
            panel.grid(alpha=0.3)
        axes[0].set_ylabel(y)

    def line(self, title, label, x, y, style="-", **options):
        self.panels[title].plot(x, y, style, label=label, **options)
        self._rows += [(title, label, *point) for point in zip(x, y, strict=True)]

    def errors(self, title, label, results, style="o-", **options):
        steps, errors = [run.h for run in results], [r["error"] for r in results.values()]
        if not steps:
            return np.array(steps), errors
        self.line(title, label, steps, errors, style, **options)
        ticks = self._ticks[title] = sorted({*steps, *self._ticks.get(title, [])})
        self.panels[title].set_xscale("log")
        self.panels[title].set_xticks(ticks, [f"{h:g}" for h in ticks], fontsize=7)
        self.panels[title].xaxis.set_minor_locator(NullLocator())
        return np.array(steps), errors

    def write(self):
        for panel in self.panels.values():
            if panel.lines:
                panel.legend(fontsize=7)
        self._figure.savefig(self._path.with_suffix(".png"), dpi=90)
        plt.close(self._figure)
        with self._path.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([("panel", "line", self._x, self._y), *self._rows])


def chosen(results, method, rank=None, variant="fixed"):
    return {
        run: result
        for run, result in results.items()
        if (run.method, run.variant) == (method, variant) and rank in (None, run.rank)
    }


def draw_convergence(path, study, results):
    figure = Figure(path, list(ORDERS), "h", "error")
    for method, order in ORDERS.items():
        for rank in study.ranks:
            steps, errors = figure.errors(method, f"r = {rank}", chosen(results, method, rank))
        if not errors:
            continue
        slope = errors[0] / 2 * (steps / steps[0]) ** order
        figure.panels[method].plot(steps, slope, "k--", linewidth=1, label=f"$h^{order}$")
    figure.write()


def draw_comparison(path, study, results):
    titles = {rival: f"RK-BUG {own} and {rival}" for rival, own in RIVALS.items()}
    figure = Figure(path, list(titles.values()), "h", "error")
    for rival, own in RIVALS.items():
        for i, rank in enumerate(study.ranks):
            for name, method, style in ("RK-BUG", own, "o-"), (rival, rival, "x:"):
                runs = chosen(results, method, rank)
                figure.errors(titles[rival], f"{name}, r = {rank}", runs, style, color=f"C{i}")
    figure.write()


def draw_adaptivity(path, results):
    history = "rank at the smallest step"
    figure = Figure(path, ["error", history], "h or t", "error or rank")
    for method in ORDERS:
        if not (runs := chosen(results, method, variant="adaptive")):
            continue
        figure.errors("error", method, runs)
        finest = list(runs.values())[-1]
        label = f"{method}, h = {list(runs)[-1].h:g}, mean {finest['mean_rank']:.1f}"
        figure.line(history, label, finest["times"], finest["ranks"])
    figure.panels["error"].set(xlabel="h", ylabel=None)
    figure.panels[history].set(xlabel="t", yscale="linear")
    figure.panels[history].yaxis.set_major_locator(MaxNLocator(integer=True))
    figure.write()


def draw_invariant(path, quantity, label, results):
    figure = Figure(path, list(ORDERS), "t", label)
    for run, result in results.items():
        name = "RK-BUG" if run.variant == "fixed" else "conservative"
        figure.line(run.method, name, result["times"], result[quantity])
        figure.panels[run.method].set_yscale("log", nonpositive="mask")
    figure.write()


def draw(folder, problem, study, results):
    if problem == "vlasov_poisson":
        labels = {"mass": "relative mass error", "momentum": "momentum error", "field_norm": "‖E‖"}
        for quantity, label in labels.items():
            draw_invariant(folder / f"vlasov_{quantity}", quantity, label, results)
        return
    draw_convergence(folder / f"{problem}_convergence", study, results)
    draw_comparison(folder / f"{problem}_comparison", study, results)
    draw_adaptivity(folder / f"{problem}_adaptivity", results)
