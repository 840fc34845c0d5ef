"""Write the saved measurements into the marked places of docs/."""

import re
from pathlib import Path

import numpy as np

from benchmarks.derivative.accuracy import COUNT
from benchmarks.solve import cutest
from benchmarks.support import results
from benchmarks.support.results import table

DOCS = Path(__file__).parents[1] / "docs"


def geometric_mean(values):
    return np.exp(np.mean(np.log(list(values))))


def solve_rates(records):
    return {"rates": f"{cutest.summary(records)}\n\n{cutest.misses(records)}"}


def applications(records):
    def cells(record):
        ours, ipopt = record["ours"], record["IPOPT"]
        steps = " / ".join(
            f"{each['steps']}{'' if each['solved'] else ' (unsolved)'}" for each in (ours, ipopt)
        )
        times = f"{1e3 * ours['seconds']:,.0f} / {1e3 * ipopt['seconds']:,.0f}"
        return (
            record["name"],
            f"{record['variables']:,}",
            steps,
            times,
            f"{record['first_call']:.0f}",
        )

    def summary(name, chosen):
        both = [
            (each["ours"], each["IPOPT"])
            for each in chosen
            if each["ours"]["solved"] and each["IPOPT"]["solved"]
        ]
        steps, times = (
            geometric_mean(ours[key] / ipopt[key] for ours, ipopt in both)
            for key in ("steps", "seconds")
        )
        solved = " / ".join(
            str(sum(each[solver]["solved"] for each in chosen)) for solver in ("ours", "IPOPT")
        )
        first = np.median([each["first_call"] for each in chosen])
        return (
            name,
            f"{solved} of {len(chosen)}",
            f"{steps:.2f}",
            f"{times / steps:.2f}",
            f"{times:.2f}",
            f"{first:.0f}",
        )

    own, others = (
        [each for each in records if (":" in each["name"]) == flag] for flag in (True, False)
    )
    lost = [
        each
        for each in others
        if not each["ours"]["solved"] or each["ours"]["seconds"] > each["IPOPT"]["seconds"]
    ]
    sets = {"applications": own, "large CUTEst": others, "both": records}
    header = (
        "set",
        "solved, ours / IPOPT",
        "steps",
        "time per step",
        "warm time",
        "first call s, median",
    )
    each_header = (
        "problem",
        "variables",
        "steps, ours / IPOPT",
        "warm ms, ours / IPOPT",
        "first call s",
    )
    return {
        "summary": table(header, [summary(*pair) for pair in sets.items()]),
        "applications": table(each_header, map(cells, own + lost)),
    }


def control(records):
    rows = [
        (
            name,
            record["peer"],
            "{:.1f} / {:.1f}".format(*record["steps"]),
            "{:.2f} / {:.2f}".format(*(1e3 * each for each in record["seconds"])),
            f"{record['seconds'][1] / record['seconds'][0]:.1f}",
            f"{record['first_call']:.0f}",
        )
        for name, record in records.items()
    ]
    return {
        "control": table(
            ("work", "peer", "steps, ours / peer", "ms, ours / peer", "gain", "first call s"), rows
        )
    }


def scaling(records):
    rows = [
        (
            f"{record['stages']:,}",
            record["steps"],
            f"{1e3 * record['seconds'] / record['steps']:.2f}",
            f"{record['bytes'] / 1e6:.2f}",
            f"{record['first_call']:.0f}",
            f"{record['finding']:.1f}",
            f"{record['gradient']:.2f}",
        )
        for record in records
    ]
    header = (
        "stages",
        "steps",
        "ms per step",
        "working MB",
        "first call s",
        "of which the structure",
    )
    return {"scaling": table((*header, "`value_and_grad` / solve"), rows)}


def batches(records):
    solvers, rows = ("minimize_batch", "vmap", "SLSQP", "CasADi"), []
    for name, record in records.items():
        times = [record[solver]["seconds"] for solver in solvers]
        cells = [f"{1e6 * record[s]['seconds']:,.0f} ({record[s]['share']:.0%})" for s in solvers]
        ratios = [f"{time / times[0]:.1f}" for time in times[2:]]
        rows.append((name, *cells, *ratios, "{:.1f} / {:.1f}".format(*record["compile"])))
    header = "problem", *solvers, "gain on SLSQP", "gain on CasADi", "first call s, batch / vmap"
    return {"batch": table(header, rows)}


def calls(record):
    times = record["one_solve"]
    single = [
        (name, f"{1e3 * time:.2f}", f"{time / times['objpen_jax']:.1f}")
        for name, time in times.items()
    ]
    first = [
        (name, *(f"{part:.1f}" for part in (*parts, sum(parts), sum(cached))))
        for name, parts, cached in zip(
            ("HS71", "the car"), record["first"], record["cached"], strict=True
        )
    ]
    first.append(("HS71, outside `jit`", "", "", "", f"{record['first_plain_call']:.1f}", ""))
    python, jitted, tracing = record["plain_python"]
    pairs = [
        (
            "extra cost of a call outside `jit`",
            python - jitted,
            "tracing f and g",
            tracing,
            1e3,
            "ms",
        )
    ]
    for key, found in record.items():
        kind, _, name = key.partition(" ")
        if kind == "gradient_cost":
            pairs += [
                (f"`value_and_grad`, {name}{how}", both, "the solve", alone, 1e6, "µs")
                for how, (alone, both) in found.items()
            ]
        if kind == "warm_steps":
            pairs.append((f"warm start, {name}", found[1], "cold", found[0], 1, "steps"))
    rows = [
        (
            what,
            f"{factor * ours:.1f} {unit}",
            f"{other}, {factor * theirs:.1f} {unit}",
            f"{ours / theirs:.2f}",
        )
        for what, ours, other, theirs, factor, unit in pairs
    ]
    return {
        "single": table(("solver", "warm ms", "times ours"), single),
        "first": table(
            (
                "first call, s",
                "tracing",
                "lowering",
                "compiling",
                "in all",
                "with the persistent cache",
            ),
            first,
        ),
        "calls": table(("what", "ours", "compared with", "ratio"), rows),
    }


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
    header = "problem", "n", "ours s", "IPOPT s", "relative error in f, ours / IPOPT"
    return {"large": table((*header, "our peak MB", "first call s"), rows)}


def derivatives(records):
    def cell(counts):
        return f"{counts[0]} / {counts[1]} / {COUNT - sum(counts)}" if counts else ""

    double, single = ([each for each in records if each["bits"] == bits] for bits in (64, 32))
    rows = [
        (
            pair[0]["family"],
            pair[0]["scaling"],
            *(cell(each.get(solver)) for each in pair for solver in ("ours", "qpax")),
        )
        for pair in zip(double, single, strict=True)
    ]
    header = "family", "scaled", "float64, ours", "float64, qpax", "float32, ours", "float32, qpax"
    return {"derivatives": table(header, rows)}


RENDERERS = {
    "cutest": solve_rates,
    "applications": applications,
    "control": control,
    "scaling": scaling,
    "batch": batches,
    "calls": calls,
    "large": large,
    "derivatives": derivatives,
    "paper": dict,
}


def main():
    blocks = {}
    for name, render in RENDERERS.items():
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
