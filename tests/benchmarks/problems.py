"""The benchmark's models, with the boxes that a fixed-box solver needs for them."""

import argparse
import json
import os
import runpy
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import sbml_fsp

MODELS = Path(__file__).parents[2] / "models"


@dataclass(frozen=True)
class Problem:
    source: str | Path
    t_end: float
    tol: float
    box: tuple = ()  # the largest count of each species, chosen with hindsight
    peers: tuple = ("uniformization",)  # those worth waiting for

    def load(self):
        return sbml_fsp.load(self.source)

    def solve(self, model, times=None, **options):
        settings = {"tol": self.tol, "threads": 1, "progress": False}
        return sbml_fsp.solve(model, self.t_end if times is None else times, **settings | options)


def predators(birth):
    return (MODELS / "lotka_volterra.ant").read_text().replace("birth = 0.1;", f"birth = {birth};")


def exchange(fast):
    return f"=> A; 20; A => B; fast*A; B => A; fast*B; B => ; B/5; A = 0; B = 0; fast = {fast}"


RING = "; ".join(f"=> {x}; 100/(1 + 20*{y}^6); {x} => ; {x}" for x, y in ("AB", "BC", "CA"))
# A protein M whose dimer D activates its own gene with one copy bound (G1) and silences it with two (G2).
AUTOREGULATION = """
species M = 2, D = 6, G0 = 2, G1 = 0, G2 = 0, RNA = 0
2 M -> D;     0.0415*M*(M - 1) - 0.5*D
G0 + D -> G1; 0.0199*G0*D - 0.4791*G1
G1 + D -> G2; 1.99e-4*G1*D - 8.765e-12*G2
 -> RNA;      0.078*G1 - 0.0039*RNA
 -> M;        0.043*RNA - 7e-4*M
"""
DRIVEN_GENE = """
species Off = 1, On = 0, mRNA = 0, Protein = 0
Off => On; (1 + sin(time))*Off;  On => Off; On
 => mRNA; 20*On;                 mRNA => ; mRNA
 => Protein; 4*mRNA;             Protein => ; Protein/2
"""
FAST_ENZYME = "species E = 20, S = 300, ES = 0, P = 0; E + S -> ES; 100*E*S - 1e4*ES; ES => E + P; ES"
FOUR_GENES = "; ".join(f"=> {x}; k; {x} => ; {x}; {x} = 0" for x in "ABCD") + "; k = 1"

PROBLEMS = {
    "michaelis_menten": Problem(MODELS / "michaelis_menten.ant", 20, 1e-6, (51, 11, 11, 12)),
    "lotka_volterra": Problem(predators(0.1), 10, 1e-6, (138, 112)),
    "birth_death": Problem("X => 2 X; X/10; X => ; 0.11*X; X = 10000", 50, 1e-6, (10400,), ("uniformization", "bdf")),
    "lotka_volterra_cycle": Problem(predators(1), 3, 1e-4, (540, 360)),
    "toggle_switch": Problem(MODELS / "toggle_switch.ant", 30, 1e-6, (510, 470)),
    "transcription_regulation": Problem(AUTOREGULATION, 100, 1e-4, (26, 22, 2, 2, 2, 15)),
    "repressilator": Problem(f"species A = 21, B = 0, C = 0; {RING}", 10, 1e-4, (150, 146, 146)),
    "fast_exchange": Problem(exchange(1e5), 20, 1e-6, (165, 165), ("bdf",)),
    "driven_gene": Problem(DRIVEN_GENE, 20, 1e-6, (1, 1, 48, 250), ("rk45",)),
    "fast_enzyme": Problem(FAST_ENZYME, 20, 1e-6, (20, 300, 20, 300), ("bdf",)),
}


def epidemic(n):
    return f"S + I => 2 I; {3 / n}*S*I; I => ; I; S = {n}; I = 2"


def knots(n):
    """An input that is given as a table, and interpolated."""
    u = np.random.default_rng(0).uniform(5, 25, n + 1).round(3)
    pieces = (f"{u[i]} + ({10 * (u[i + 1] - u[i]):.2f})*(time - {i / 10}), time < {(i + 1) / 10}" for i in range(n))
    return f"=> X; u; X => ; X; X = 0; u := piecewise({', '.join(pieces)}, 10)"


HARD = {
    "epidemic of 1,000": Problem(epidemic(1000), 12, 1e-6),
    "input with 500 knots": Problem(knots(500), 50, 1e-6),
    "stiff, with a rate abs(cos(3 t))": Problem(
        "=> A; 3.3; A => B; 1100*A; B => A; 33000*abs(cos(3*time))*B; B => ; 4.5*B; A = 0; B = 0", 2, 1e-8
    ),
}

# Three or four species that vary widely, and one reaction that is far faster than the rest.
FAST = {
    "binding": Problem(
        "=> A; 12; A => ; A/2; => B; 10; B => ; B/2; A + B -> C; 400*A*B - 4000*C; C => ; C/3; A = 0; B = 0; C = 0",
        5,
        1e-6,
    ),
    "enzyme": Problem(
        "=> S; 15; E + S -> ES; 200*E*S - 3000*ES; ES => E + P; 3*ES; P => ; P/2; => E; 3; E => ; E/2; "
        "S = 0; E = 5; ES = 0; P = 0",
        3,
        1e-5,
    ),
    "dimerization": Problem(
        "=> R; 4; R => ; R/2; => M; 5*R; M => ; M/3; 2 M -> D; 300*M*(M - 1) - 6000*D; D => ; D/10; "
        "R = 0; M = 0; D = 0",
        4,
        1e-6,
    ),
}

# These show how the solver does away from the models that its constants were tuned on. Tune nothing on them.
HELD_BACK = {
    "SEIR epidemic": Problem("S + I => E + I; S*I/60; E => I; E; I => ; I/2; S = 120; E = 0; I = 3", 15, 1e-5),
    "seasonal SIS epidemic": Problem("S + I => 2 I; (2 + sin(time))*S*I/5000; I => S; I; S = 4990; I = 10", 20, 1e-6),
    "self-repressing gene": Problem(
        "G + P -> B; 2*G*P - 90*B; => M; 25*G; M => ; M; => P; 6*M; P => ; P/2; G = 1; B = 0; M = 0; P = 0", 12, 1e-6
    ),
    "antithetic controller": Problem(
        "=> A; 6; => B; X; A + B => ; 40*A*B; => X; 2*A; X => ; X; A = 0; B = 0; X = 0", 25, 1e-6
    ),
    "futile cycle": Problem(
        "S + K -> C; 4*S*K - 60*C; C => P + K; 2*C; P + F -> D; 4*P*F - 60*D; D => S + F; 2*D; "
        "S = 200; P = 0; K = 12; F = 12; C = 0; D = 0",
        30,
        1e-6,
    ),
    "pulsed gene in a growing cell": Problem(
        "Off => On; 8*exp(-(time - 4)^2)*Off; On => Off; On; => M; 60*On; M => ; M/2; M => P; M/exp(time/30); "
        "P => ; P/5; Off = 1; On = 0; M = 0; P = 0",
        12,
        1e-6,
    ),
}


def public(name):
    """A file or a folder of the public ones, which are not in the repository."""
    return Path(os.environ["SBML_FSP_CORPUS"], name)


def published():
    settings = json.loads(public("field/problems.json").read_text())
    return {name: Problem(public(f"field/{name}.ant"), own["t_end"], own["tol"]) for name, own in settings.items()}


def baseline():
    """The functions of a SciPy solver that is written for one gene, and comes with the single-cell counts."""
    return argparse.Namespace(**runpy.run_path(str(public("inference/baseline.py"))))
