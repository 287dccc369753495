"""The long accuracy run: `python -m tests.stress`.

It exits with 1 on any miss that is not in `known.py`.
"""

import argparse
import collections
import multiprocessing
import sys

from tests.stress.jobs import jobs, run, run_as_accelerator
from tests.stress.known import KNOWN, excesses


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=4000, help="for each function and dtype")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", metavar="FUNCTION", help="leave out the others")
    parser.add_argument("--jobs", type=int, help="run only so many batches, spread evenly")
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    parser.add_argument("--accelerators-program", action="store_true", help="run it on the CPU")
    options = parser.parse_args()
    chosen = list(jobs(options.count, options.seed))
    chosen = [job for job in chosen if job.function in (options.only or [job.function])]
    if not chosen:
        parser.error(f"choose from {', '.join(dict.fromkeys(x.function for x in jobs(1, 0)))}")
    chosen = chosen[:: -(-len(chosen) // (options.jobs or len(chosen)))]

    tally, misses = collections.defaultdict(collections.Counter), collections.Counter()
    too_deep = collections.defaultdict(float)
    judged = run_as_accelerator if options.accelerators_program else run
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        for done, (job, verdicts) in enumerate(pool.imap_unordered(judged, chosen), 1):
            print(f"{done} of {len(chosen)}", end="\r", file=sys.stderr)
            name = job.function + (", large" if job.style == "large" or not job.shape[0] else "")
            name += f", {job.style} in {job.shape[1]}-D" * (
                job.function in ("signed_distance", "sets")
            )
            for verdict in verdicts:
                tally[name, job.dtype][verdict.outcome] += 1
                if verdict.outcome == "local":
                    too_deep[name] = max(too_deep[name], float(verdict.detail))
                if verdict.outcome.endswith("wrong"):
                    known = next((x for x in KNOWN if x.covers(job, verdict)), None)
                    misses[known] += 1
                    label = "NEW" if known is None else known.name
                    print(f"{label}: {job}: {verdict.name}, {verdict.outcome}: {verdict.detail}")
                    sys.stdout.flush()
    for group, counts in sorted(tally.items()):
        print(*group, dict(sorted(counts.items())))
    for name, ratio in sorted(too_deep.items()):
        print(f"{name}: a local minimum was up to {ratio:.4f} times the least depth")
    new = misses.pop(None, 0)
    for (name, dtype), counts in sorted(tally.items()):
        for excess in excesses(name.split(",")[0], counts):
            print(f"NEW: {name} {dtype}: {excess}")
            new += 1
    for known, count in misses.items():
        print(f"{known.name}: {count} of at most {known.count}. {known.reason}")
        new += max(0, count - known.count)
    if not (options.only or options.jobs):
        for known in (x for x in KNOWN if x not in misses):
            print(f"{known.name}: did not occur. If no seed shows it, delete its entry.")
    print(f"{new} new misses")
    sys.exit(new > 0)


if __name__ == "__main__":
    main()
