"""The package as a guest in someone else's process, on someone else's machine."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from truth import IMMIGRATION_DEATH

import sbml_fsp
from sbml_fsp._host import machine


def python(program, *arguments, **environment):
    command = [sys.executable, "-c", program, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, timeout=600)
    assert done.returncode == 0, done.stderr
    return done


OTHER_CODE = """
import signal, sys, numba, xarray
from numba.core import event
from numba.experimental import jitclass

def hooks():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    finders = [finder for finder in sys.meta_path if "sbml" in repr(finder) and "editable" not in repr(finder)]
    return handlers, finders, numba.config.CACHE_LOCATOR_CLASSES, list(event._registered["numba:compile"])

before = hooks()
import sbml_fsp
sbml_fsp.solve("=> X; 1; X = 0", 1)
assert hooks() == before

@jitclass([("n", numba.int64)])
class Counter:
    def __init__(self):
        self.n = 3

generated = {}
exec("def double(x): return 2*x", generated)
print(numba.njit(generated["double"])(Counter().n))
"""


def test_other_code_is_left_alone():
    assert python(OTHER_CODE).stdout == "6\n"


@pytest.mark.skipif(sys.platform != "linux", reason="the variable is Linux's")
def test_kernels_are_cached_for_the_user_and_survive_a_new_copy(tmp_path):
    program = "import sbml_fsp; print(sbml_fsp.load('=> X; 7; X = 0').parameters, sbml_fsp.__file__)"
    cache, compilations = tmp_path / "cache", []
    for site in (tmp_path / "first", tmp_path / "second"):
        for source in Path(sbml_fsp.__file__).parent.rglob("*.py"):
            copy = site / source.relative_to(Path(sbml_fsp.__file__).parents[1])
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(source.read_bytes())
        done = python(program, XDG_CACHE_HOME=str(cache), NUMBA_CACHE_DIR="", PYTHONPATH=str(site), PYTHONSAFEPATH="1")
        assert str(site) in done.stdout
        compilations.append(done.stderr.count("compiling"))
    assert compilations == [1, 0]
    (folder,) = {path.parent for path in tmp_path.rglob("*.nbi")}
    assert folder.parent == cache / "sbml-fsp"
    assert sbml_fsp.__version__ in folder.name


def test_with_nowhere_to_cache_the_kernels_compile_and_say_so(tmp_path):
    (blocked := tmp_path / "file").touch()
    program = "import sbml_fsp; print(sbml_fsp.load('=> X; 7; X = 0').propensities([[0]]))"
    done = python(program, NUMBA_CACHE_DIR=str(blocked))
    assert (done.stdout, done.stderr.count("compiling")) == ("[[7.]]\n", 1)


# A timer signals the command at seeded moments, which reach from the first step to the end of the write.
SIGNALLED = """
import os, signal, sys, time, numpy as np, sbml_fsp
from sbml_fsp._cli import commands, main

model, end, number, out = sys.argv[1:]
line, solve = ["solve", model, "--t-end", end, "--points", "40", "-o", out], commands.solve
signal.signal(signal.SIGALRM, lambda *_: os.kill(os.getpid(), int(number)))
main(line)
began = time.monotonic()
main(line)
duration, saved = time.monotonic() - began, 0
for moment in np.random.default_rng(0).uniform(0, duration, 25):
    commands.solve = lambda *a, **k: (signal.setitimer(signal.ITIMER_REAL, moment), solve(*a, **k))[1]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if os.path.exists(out):
        os.remove(out)
    try:
        assert main(line) in (0, 130)
        signal.setitimer(signal.ITIMER_REAL, 0)
    except KeyboardInterrupt:  # the command was over
        pass
    if os.path.exists(out):
        saved += sbml_fsp.open_result(out).sizes["time"] > 0
assert saved >= 20, saved  # the others came before the first output time
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no timer signal")
@pytest.mark.parametrize(
    ("model", "end", "number"),
    [
        ("=> X; 1e3; X = 0", 30, signal.SIGINT),
        ("S0 = 1; " + "; ".join(f"S{i} => S{i + 1}; S{i}; S{i + 1} = 0" for i in range(20)), 9, signal.SIGTERM),
    ],
    ids=["mostly solving", "mostly writing"],
)
def test_a_signal_at_any_moment_loses_nothing(model, end, number, tmp_path):
    (path := tmp_path / "model.ant").write_text(model)
    assert "Traceback" not in python(SIGNALLED, path, end, int(number), tmp_path / "run.nc").stderr


def test_a_signal_waits_for_a_safe_moment(monkeypatch):
    from sbml_fsp._result.recorder import Recorder

    record = Recorder.record

    def interrupted(self, snapshot, jumps):
        if snapshot.t == 2:
            signal.raise_signal(signal.SIGINT)
        record(self, snapshot, jumps)

    monkeypatch.setattr(Recorder, "record", interrupted)
    with pytest.raises(KeyboardInterrupt) as stop:
        sbml_fsp.solve(IMMIGRATION_DEATH, np.arange(9.0))
    assert stop.value.partial["time"].values.tolist() == [0, 1, 2]


GROUPS = {
    "version 1": (
        "7:cpu,cpuacct:/slurm/job:1/step\n4:memory:/slurm/job:1/step\n1:name=systemd:/other\n0::/other\n",
        {
            "memory/slurm/job:1/memory.limit_in_bytes": "5000",
            "memory/slurm/job:1/memory.usage_in_bytes": "3000",
            "memory/slurm/job:1/memory.stat": "inactive_file 0\ntotal_inactive_file 500\n",
            "memory/slurm/job:1/step/memory.limit_in_bytes": "9223372036854771712",
            "memory/slurm/job:1/step/memory.usage_in_bytes": "3000",
            "cpu/slurm/job:1/cpu.cfs_quota_us": "250000",
            "cpu/slurm/job:1/cpu.cfs_period_us": "100000",
            "cpu/cpu.cfs_quota_us": "-1",
            "cpu/cpu.cfs_period_us": "100000",
        },
    ),
    "version 2": (
        "0::/job/step\n",
        {
            "job/memory.max": "5000",
            "job/memory.current": "3000",
            "job/memory.stat": "inactive_file 500\n",
            "job/step/memory.max": "max",
            "job/step/memory.current": "3000",
            "job/step/cpu.max": "max 100000",
            "cpu.max": "300000 100000",
        },
    ),
}


@pytest.mark.parametrize("version", GROUPS)
def test_the_limits_of_a_job_count(version, tmp_path, monkeypatch):
    memberships, files = GROUPS[version]
    for name, content in (files | {"own": memberships}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(machine, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.available_memory(), machine.usable_cores()) == (2500, 3)
