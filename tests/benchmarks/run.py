"""The benchmark: python tests/benchmarks/run.py [SECTION ...]. It prints the tables of docs/performance.md."""

import argparse
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from biomodels import loading, reach, sampling
from counts import exported, exported_fit, feedback, layers, one_count
from fits import coverage, genes
from goodness import calibration, monod
from posteriors import posterior, ranks
from rare import rare, small_rare
from resources import details, scale, sweep, threads
from solving import bursts, driven, fast, field, fixed_step, held_back, others, speed, steady, textbook
from tables import tables

SELF_CONTAINED = [speed, others, textbook, held_back, bursts, details, sweep, coverage, posterior, ranks, tables]
SELF_CONTAINED += [calibration, fixed_step]
ON_PUBLIC_FILES = [field, fast, driven, steady, rare, small_rare, threads, scale, loading, reach, sampling, genes]
ON_PUBLIC_FILES += [layers, exported, exported_fit, feedback, one_count, monod]
SECTIONS = {section.__name__: section for section in SELF_CONTAINED + ON_PUBLIC_FILES}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    for name in parser.parse_args().sections or SECTIONS:
        if name not in SECTIONS:
            parser.error(f"there is no section {name}")
        if SECTIONS[name] in ON_PUBLIC_FILES and not os.environ.get("SBML_FSP_CORPUS"):
            print(f"\nThe section {name} needs SBML_FSP_CORPUS.")
        else:
            SECTIONS[name]()
