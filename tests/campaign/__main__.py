"""Runs the cases of consecutive seeds, and prints each failure with its model on one line."""

import argparse
import os
import sys
from functools import partial
from pathlib import Path

from loky import get_reusable_executor

os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).parents[1]))

from campaign.kinds import KINDS, attempt

parser = argparse.ArgumentParser(prog="python tests/campaign", description=__doc__)
parser.add_argument("--kind", choices=KINDS, default="solve")
parser.add_argument("--seed", type=int, default=0, help="the first one")
parser.add_argument("--cases", type=int, default=1000)
parser.add_argument("--workers", type=int, default=os.cpu_count())
arguments = parser.parse_args()

seeds, passed = range(arguments.seed, arguments.seed + arguments.cases), []
outcomes = (get_reusable_executor(arguments.workers).map if arguments.workers > 1 else map)(
    partial(attempt, arguments.kind), seeds
)
for outcome in outcomes:
    if isinstance(outcome, str):
        print(outcome, flush=True)
    else:
        passed.append(outcome)
print(f"{len(seeds) - len(passed)} of {len(seeds)} cases failed.")
if passed:
    steps, tightness, are_met = zip(*passed, strict=True)
    print(f"Of the others, {sum(are_met)} met tol. They took {sum(steps)} steps, and at most {max(steps)} each.")
    print(f"The largest error was {max(tightness):.9g} of its bound.")
sys.exit(len(passed) < len(seeds))
