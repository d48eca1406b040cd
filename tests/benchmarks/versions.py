"""Timing this checkout, and any other that SBML_FSP_RELEASE names. Each runs in a process of its own, in turns."""

import math
import os
import pickle
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

from report import timed

CHECKOUT = Path(__file__).parents[2]
TIMEOUT = 120  # seconds for one run
# Between them, these load every kernel that a timed run needs.
WARM_UPS = [f"=> A; {birth}; A -> B; {k}*(A - B); A = 0; B = 0" for birth in ("9", "9 + sin(time)") for k in (1, 1e5)]


def environments():
    """For this checkout, and for the other one if there is one."""
    folders = filter(None, [CHECKOUT, os.environ.get("SBML_FSP_RELEASE")])
    return [os.environ | {"PYTHONPATH": str(folder)} for folder in folders]


def columns():
    return ["s", "the other checkout, s", "ratio"][: 2 * len(environments()) - 1]


@contextmanager
def contest():
    """Gives a function that times one call. It returns the `columns`; the seconds are infinite after a limit."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    servers = [subprocess.Popen([sys.executable, __file__], env=own, **pipes) for own in environments()]

    def ask(server, call):
        pickle.dump(call, server.stdin)
        server.stdin.flush()
        return pickle.load(server.stdout)

    def race(function, source, *arguments, **options):
        durations = [[] for _ in servers]
        while len(durations[0]) < 15 and sum(map(sum, durations)) < 8:
            for server, own in zip(servers, durations, strict=True):
                own.append(ask(server, (function, source, arguments, options)))
        ours, *theirs = map(min, durations)
        return [ours, *theirs, *(other / ours for other in theirs)]

    try:
        for source in WARM_UPS:
            for server in servers:
                ask(server, ("solve", source, (2,), {}))
        yield race
    finally:
        for server in servers:
            server.kill()


def serve():
    import sbml_fsp

    warnings.simplefilter("ignore")
    while True:
        function, source, arguments, options = pickle.load(sys.stdin.buffer)
        options = {"threads": 1, "progress": False, "timeout": TIMEOUT} | options
        if "method" in options:  # its class lies in another module in each version
            options["method"] = sbml_fsp.FixedStep(*options["method"])
        try:
            seconds = timed(getattr(sbml_fsp, function), sbml_fsp.load(source), *arguments, **options)[0]
        except sbml_fsp.LimitError:
            seconds = math.inf
        pickle.dump(seconds, sys.stdout.buffer)
        sys.stdout.flush()


if __name__ == "__main__":
    serve()
