"""Compare the block samplers with PyMC's NUTS and nutpie: python benchmarks/compare.py"""

import argparse
import logging
import statistics
import sys
import time
from collections.abc import Iterator
from functools import partial
from itertools import product

import workloads
from contenders import BY_HAND, CONTENDERS
from isolation import Record, conditions, isolated, markdown, peak_megabytes, rounded
from quality import quality

Results = dict[str, dict[str, Record]]  # by workload, then contender


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=workloads.ALL_NAMES, default=workloads.NAMES)
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--slopes", nargs="+", default=["hierarchy"], help="priors to run each workload with")
    parser.add_argument("--errors", choices=("normal", "mixture"), default="normal")
    parser.add_argument("--births", metavar="CSV", help=workloads.BIRTHS_HELP)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the rows, for a quick try")
    parser.add_argument("--draws", type=int, default=1000, help="for each of the two chains")
    parser.add_argument("--repeats", type=int, default=5, help="seeds to take the median over")
    parser.add_argument("--budget", type=float, default=20, help="seconds after which repeats stop")
    parser.add_argument("--patience", type=float, default=150, help="seconds to wait for any one run")
    arguments = parser.parse_args()
    results: Results = {}
    for workload, slopes, contender in product(arguments.workloads, arguments.slopes, arguments.contenders):
        is_plain = workload not in (*workloads.WITH_GROUPS, *workloads.WITH_OWN_SCALES, *workloads.EXTENSIONS)
        if contender in BY_HAND and not (slopes == "weak" and is_plain):
            continue  # the graph by hand has only the weak prior, and the paper's law or a mixture
        label = workload if slopes == "hierarchy" else f"{workload}, {slopes}"
        job = partial(measure, workload, slopes, contender, arguments, time.time())
        found = results.setdefault(label, {})[contender] = pooled(isolated(job, arguments.patience))
        print(label, contender, *cells(found), sep=" | ", file=sys.stderr)
    print(conditions(), lead_table(results), full_table(results), sep="\n\n")


def measure(
    workload: str, slopes: str, contender: str, arguments: argparse.Namespace, launched: float
) -> Iterator[Record]:
    logging.disable(logging.WARNING)
    run = CONTENDERS[contender](
        workloads.load(workload, arguments.births, slopes, arguments.errors, arguments.scale), arguments.draws
    )
    spent = 0.0
    for seed in range(arguments.repeats + 1):
        result, seconds = run(seed)
        first = {"first_result": time.time() - launched, "megabytes": peak_megabytes()}
        yield first | {"seconds": seconds} | quality(getattr(result, "idata", result))
        spent += seconds
        if spent > arguments.budget:
            break


def pooled(records: list[Record]) -> Record:
    """Medians. The first run loads compiled code, so it counts only if there was no time for another."""
    if not records:
        return {}
    timed = [record | {"rate": record["ess"] / record["seconds"]} for record in records[1:] or records]
    medians = {name: statistics.median(record[name] for record in timed) for name in timed[0]}
    return medians | {name: records[0][name] for name in ("first_result", "megabytes")} | {"runs": len(timed)}


def cells(found: Record) -> list[str]:
    if not found:
        return ["out of time", *[""] * 7]
    figures = [rounded(found[name]) for name in ("rate", "ess", "seconds")]
    others = [rounded(found[name]) for name in ("divergences", "first_result", "megabytes", "runs")]
    return [*figures, f"{found['r_hat']:.2f}", *others]


def lead_table(results: Results) -> str:
    rows = []
    for workload, found in results.items():
        rates = {name: record["rate"] for name, record in found.items() if record}
        rivals = [name for name in rates if name.startswith("nutpie")]
        if rivals and "collapsed" in rates:
            best = max(rivals, key=rates.__getitem__)
            ours, theirs = rates["collapsed"], rates[best]
            rows.append([workload, rounded(ours), rounded(theirs), best[7:], f"{rounded(ours / theirs)}×"])
    return markdown(["workload", "collapsed, ESS/s", "nutpie, ESS/s", "nutpie's best form", "lead"], rows)


def full_table(results: Results) -> str:
    figures = ["ESS/s", "ESS", "seconds", "R-hat", "divergences", "first result, s", "peak MB", "runs"]
    rows = [[name, who, *cells(record)] for name, found in results.items() for who, record in found.items()]
    return markdown(["workload", "sampler", *figures], rows)


if __name__ == "__main__":
    main()
