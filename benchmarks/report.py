"""Write the saved measurements into the marked places of docs/."""

import re
from pathlib import Path

import numpy as np

from benchmarks.api import curves, first_answers
from benchmarks.derivative.accuracy import COUNT
from benchmarks.devices import gpu, plan
from benchmarks.search import integers
from benchmarks.solve import ablation, cutest, kinks, layers, methods, ties, valleys
from benchmarks.sparsity import meshes
from benchmarks.support import results
from benchmarks.support.results import table
from benchmarks.training import minibatches
from benchmarks.xla import spellings

DOCS = Path(__file__).parents[1] / "docs"


def geometric_mean(values):
    return np.exp(np.mean(np.log(list(values))))


def solve_rates(records):
    misses = cutest.misses(records, ["primal-dual", "penalty"])
    return {"rates": f"{cutest.summary(records)}\n\n{misses}"}


def applications(records):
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
        each["name"]
        for each in records
        if not each["ours"]["solved"] or each["ours"]["seconds"] > each["IPOPT"]["seconds"]
    ]
    sets = {"applications": own, "large CUTEst": others}
    header = (
        "set",
        "solved, ours / IPOPT",
        "steps",
        "time per step",
        "warm time",
        "first call s, median",
    )
    return {
        "summary": table(header, [summary(*pair) for pair in sets.items()]),
        "applications": f"Problems on which we fail or are slower: {', '.join(lost) or 'none'}.",
    }


def control(records):
    rows = [
        (
            name,
            record["peer"],
            "{:.1f} / {:.1f}".format(*record["steps"]),
            "{:.2f} / {:.2f}".format(*(1e3 * each for each in record["seconds"])),
            f"{record['seconds'][1] / record['seconds'][0]:.1f}",
        )
        for name, record in records.items()
    ]
    (cost,) = (record["cost"] for record in records.values() if "cost" in record)
    (with_at,) = (record["with_at"] for record in records.values() if "with_at" in record)
    return {
        "control": table(("work", "peer", "steps, ours / peer", "ms, ours / peer", "gain"), rows)
        + f"\n\nOne step a tick costs {cost:.5f} times what whole solves do."
        + f" With an `.at[].set` in its constraints, the batch takes {with_at:.2f} times as long."
    }


def scaling(records):
    rows = [
        (
            f"{record['stages']:,}",
            record["steps"],
            f"{1e3 * record['seconds'] / record['steps']:.2f}",
            f"{record['bytes'] / 1e6:.2f}",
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
        "finding the structure, s",
    )
    return {"scaling": table((*header, "`value_and_grad` / solve"), rows)}


def batches(records):
    solvers, rows = ("minimize_batch", "penalty", "vmap", "SLSQP", "CasADi"), []
    for name, record in records.items():
        times = [record[solver]["seconds"] for solver in solvers]
        cells = [f"{1e6 * record[s]['seconds']:,.0f} ({record[s]['share']:.0%})" for s in solvers]
        ratios = [f"{time / times[0]:.1f}" for time in times[3:]]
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


def graphs(records):
    rows = [
        (
            record["name"],
            "{} / {}".format(*record["steps"]),
            "{:,.1f} / {:,.1f}".format(*(1e3 * each for each in record["seconds"])),
            f"{record['seconds'][1] / record['seconds'][0]:.1f}",
        )
        for record in records
    ]
    return {
        "graphs": table(("problem", "steps, ours / IPOPT", "warm ms, ours / IPOPT", "gain"), rows)
    }


def search(records):
    def reached(record, values):
        allowed = 1e-4 if record["name"].startswith("cec") else 1e-3
        return sum(value <= record["best"] + allowed * abs(record["best"]) for value in values)

    def counts(chosen, field):
        hits = sum(reached(each, each[field]) for each in chosen)
        return f"{hits} of {sum(len(each[field]) for each in chosen)}"

    def summary(name, chosen):
        warm = np.median([each["seconds"] for each in chosen])
        first = np.median([each["first_call"] for each in chosen])
        return (
            f"On {name} we reach it in {counts(chosen, 'values')} runs, and multistart in "
            f"{counts(chosen, 'multistart')}. The median run takes {warm:.2g} s, and the first "
            f"call {first:.2g} s."
        )

    easy, hard = (
        [each for each in records if each["name"].startswith("cec") == flag]
        for flag in (True, False)
    )
    rows = [
        (
            each["name"],
            *(
                f"{value:.6g}"
                for value in (
                    each["best"],
                    np.median(each["values"]),
                    np.median(each["multistart"]),
                )
            ),
            counts([each], "values"),
        )
        for each in hard
    ]
    sets = ("these", hard), ("CEC 2006", easy)
    header = "problem", "best known", "our median", "multistart's median", "we reach"
    lines = [summary(name, chosen) for name, chosen in sets if chosen]
    return {"search": "\n".join([table(header, rows), "", *lines])}


def evolution(records):
    rows = [
        (
            each["name"],
            *(f"{value:.6g}".replace("inf", "∞") for value in each["medians"].values()),
        )
        for each in records
    ]
    header = "problem", *records[0]["medians"]
    runs = "Runs for each problem: {} of ours, and {} of each peer.".format(*records[0]["keys"])
    return {"evolution": f"{table(header, rows)}\n\n{runs}"}


def record_run(record):
    return {
        "record": "The sum of radii is {value:.6f}, and the record {record:.6f}. That was found by "
        "generation {found} of {generations}, which took {seconds:.0f} s with compiling.".format(
            **record
        )
    }


def fits(record):
    counts, (ours, peer) = record["nist"], record["batch"]
    fitting, with_covariance, plain = record["first_call"]
    rows = [
        (
            f"NIST runs right to six digits, of {counts['runs']}",
            f"{counts['ours']}, and {counts['ours, with success']} with success",
            f"SciPy: {counts['trf']} by `trf`, {counts['lm']} by `lm`",
        ),
        (
            "µs for each fit of a batch",
            f"{1e6 * ours:.0f}",
            f"SciPy: {1e6 * peer:.0f}, or {peer / ours:.0f} times ours",
        ),
        (
            "first call through an ODE, s",
            f"{fitting:.1f}, or {with_covariance:.1f} with the covariance",
            f"`op.minimize`: {plain:.1f}",
        ),
    ]
    return {"fits": table(("work", "ours", "compared with"), rows)}


RENDERERS = {
    "ablation-primal-dual": lambda records: {
        f"ablation-{name}": ablation.summary(records, name) for name in ("primal-dual", "stopping")
    },
    "ablation-penalty": lambda records: {"ablation-penalty": ablation.summary(records, "penalty")},
    "layers": lambda records: {"layers": layers.summary(records)},
    "methods": lambda records: {"methods": methods.summary(records)},
    "valleys": lambda records: {"valleys": valleys.summary(records)},
    "ties": lambda record: {"ties": ties.summary(record)},
    "kinks": lambda record: {"kinks": kinks.summary(record)},
    "gpu": lambda record: {"gpu": gpu.summary(record)},
    "gpu-plan": lambda records: {"gpu-plan": plan.summary(records)},
    "integers": integers.summary,
    "spellings": lambda records: {"spellings": spellings.summary(records)},
    "graphs": graphs,
    "meshes": lambda records: {"meshes": meshes.summary(records)},
    "search": search,
    "evolution": evolution,
    "record": record_run,
    "fits": fits,
    "curves": lambda rows: {"curves": curves.summary(rows)},
    "training": lambda record: {"training": minibatches.summary(record)},
    "cutest": solve_rates,
    "applications": applications,
    "control": control,
    "scaling": scaling,
    "batch": batches,
    "calls": calls,
    "first-answers": first_answers.summary,
    "large": large,
    "derivatives": derivatives,
    "paper": dict,
}


def main():
    blocks = {}
    for name, render in RENDERERS.items():
        if record := results.load(name):
            blocks |= {**render(record["measurements"]), "machine": record["machine"] + "."}
    for page in DOCS.glob("*.md"):
        text = page.read_text()
        for name, block in blocks.items():
            opening, closing = f"<!-- {name} -->\n", "<!-- end -->"
            text = re.sub(f"(?s){opening}.*?{closing}", f"{opening}{block}\n{closing}", text)
        page.write_text(text)
    print(*blocks.values(), sep="\n\n")
    for path in sorted(results.FOLDER.glob("*.json")):
        if path.stem not in RENDERERS:
            print(f"The docs have no table for {path.name}.")


if __name__ == "__main__":
    main()
