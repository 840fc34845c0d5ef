"""Write the saved measurements into the marked places of docs/, and draw their plots."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.outer import cutest
from benchmarks.support import results

DOCS = Path(__file__).parents[1] / "docs"
PEERS = ("objpen_jax", "IPOPT", "SLSQP")


def solve_rates(records):
    standard = {
        solver: sorted(
            (r for r in records if (r["kind"], r["solver"]) == ("standard", solver)),
            key=lambda r: r["problem"],
        )
        for solver in PEERS
    }
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    for axes, measure, title in zip(
        panels, ("steps", "seconds"), ("iterations", "warm time"), strict=True
    ):
        costs = np.array(
            [
                [max(r[measure], measure == "steps") if r["solved"] else np.inf for r in rows]
                for rows in standard.values()
            ]
        )
        with np.errstate(invalid="ignore"):
            ratios = costs / costs.min(axis=0)
        factors = np.geomspace(1, 1000 if measure == "seconds" else 30, 300)
        for solver, ratio in zip(PEERS, ratios, strict=True):
            axes.semilogx(factors, np.mean(ratio[None] <= factors[:, None], axis=1), label=solver)
        axes.set(xlabel=f"factor of the best solver's {title}", ylim=(0, 1))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("share of problems solved")
    panels[0].legend()
    figure.savefig(DOCS / "profile.png", dpi=110)

    medians = [
        np.median([r["seconds"] for r in rows if r["problem"].startswith("HS")])
        for rows in standard.values()
    ]
    rows = [
        (name, f"{1e3 * time:.2f}", f"{time / medians[0]:.1f}")
        for name, time in zip(PEERS, medians, strict=True)
    ]
    return {
        "rates": f"{cutest.summary(records)}\n\n{cutest.misses(records)}",
        "single": results.table(("solver", "median ms", "times ours"), rows),
    }


def batches(records):
    solvers, rows = ("minimize_batch", "vmap", "SLSQP", "CasADi"), []
    figure, axes = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
    for place, solver in enumerate(solvers):
        rates = [1 / record[solver]["seconds"] for record in records.values()]
        axes.bar(np.arange(len(records)) + 0.2 * place - 0.3, rates, 0.2, label=solver)
    axes.set(
        yscale="log",
        ylabel="optima per second",
        xticks=range(len(records)),
        xticklabels=list(records),
    )
    figure.legend(ncols=4, loc="outside upper center")
    figure.savefig(DOCS / "throughput.png", dpi=110)
    for name, record in records.items():
        times = [record[solver]["seconds"] for solver in solvers]
        cells = [f"{1e6 * record[s]['seconds']:,.0f} ({record[s]['share']:.0%})" for s in solvers]
        ratios = [f"{time / times[0]:.1f}" for time in times[2:]]
        rows.append((name, *cells, *ratios, "{:.1f} / {:.1f}".format(*record["compile"])))
    header = "problem", *solvers, "gain on SLSQP", "gain on CasADi", "compile s, batch / vmap"
    return {"batch": results.table(header, rows)}


def calls(record):
    ours, septal = np.median(record["first"], axis=0)
    python, jitted, tracing = record["python"]
    rows = [
        (
            "first call, median of 20 HS problems",
            f"{ours:.1f} s",
            f"septal, {septal:.1f} s",
            f"{ours / septal:.2f}",
        ),
        (
            "extra cost of a call outside `jit`",
            f"{1e3 * (python - jitted):.1f} ms",
            f"tracing f and g, {1e3 * tracing:.1f} ms",
            f"{(python - jitted) / tracing:.2f}",
        ),
        ("growth of peak memory over 10,000 such calls", f"{record['memory']:.1f} MB", "", ""),
    ]
    for name, (alone, both) in record["gradient"].items():
        rows.append(
            (
                f"`value_and_grad`, {name}",
                f"{1e6 * both:.0f} µs",
                f"the solve, {1e6 * alone:.0f} µs",
                f"{both / alone:.2f}",
            )
        )
    for name, (cold, warm) in record["warm"].items():
        rows.append(
            (
                f"warm start, {name}",
                f"{warm:.1f} steps",
                f"cold, {cold:.1f} steps",
                f"{warm / cold:.2f}",
            )
        )
    return {"calls": results.table(("what", "ours", "compared with", "ratio"), rows)}


def large(records):
    rows = [
        (
            record["problem"][0],
            f"{record['problem'][1]:,}",
            *(f"{record[solver]['seconds']:.2f}" for solver in ("ours", "ipopt")),
            " / ".join(f"{record[solver]['error']:.0e}" for solver in ("ours", "ipopt")),
            f"{record['ours']['megabytes']:,.0f}",
            f"{record['ours']['compile']:.0f}",
        )
        for record in records
    ]
    header = (
        "problem",
        "n",
        "ours s",
        "IPOPT s",
        "relative error in f, ours / IPOPT",
        "our peak MB",
        "compile s",
    )
    return {"large": results.table(header, rows)}


def main():
    blocks = {}
    for name, render in {
        "cutest": solve_rates,
        "batch": batches,
        "calls": calls,
        "large": large,
        "paper": dict,
    }.items():
        if record := results.load(name):
            blocks |= {**render(record["measurements"]), "machine": record["machine"] + "."}
    for page in (DOCS / "benchmarks.md", DOCS / "paper.md"):
        text = page.read_text()
        for name, block in blocks.items():
            opening, closing = f"<!-- {name} -->\n", "<!-- end -->"
            text = re.sub(f"(?s){opening}.*?{closing}", f"{opening}{block}\n{closing}", text)
        page.write_text(text)
    print(*blocks.values(), sep="\n\n")


if __name__ == "__main__":
    main()
