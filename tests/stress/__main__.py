"""The long accuracy run: `python -m tests.stress`. It exits with 1 if any answer is wrong."""

import argparse
import collections
import multiprocessing
import sys

from tqdm import tqdm

from tests.stress.faces import FAMILIES
from tests.stress.jobs import jobs, run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000, help="for each function and dtype")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", metavar="FUNCTION", help="leave out the others")
    options = parser.parse_args()
    chosen = list(jobs(options.count, options.seed))
    chosen = [job for job in chosen if job.function in (options.only or [job.function])]
    if not chosen:
        parser.error(f"choose from {', '.join(dict.fromkeys(x.function for x in jobs(1, 0)))}")

    tally = collections.defaultdict(collections.Counter)
    with multiprocessing.get_context("spawn").Pool() as pool:
        for job, verdicts in tqdm(pool.imap_unordered(run, chosen), total=len(chosen)):
            name = job.function + (", large" if job.style in ("large", *FAMILIES) else "")
            for verdict in verdicts:
                tally[name, job.dtype][verdict.outcome] += 1
                if verdict.outcome.endswith("wrong"):
                    tqdm.write(f"{job}: {verdict.name}, {verdict.outcome}: {verdict.detail}")
    for group, counts in sorted(tally.items()):
        print(*group, dict(sorted(counts.items())))
    sys.exit(any(counts["wrong"] or counts["slope wrong"] for counts in tally.values()))


if __name__ == "__main__":
    main()
