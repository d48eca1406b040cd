"""The benchmark's models, with the boxes that a fixed-box solver needs for them."""

from dataclasses import dataclass
from pathlib import Path

import sbml_fsp

MODELS = Path(__file__).parents[2] / "models"


@dataclass(frozen=True)
class Problem:
    source: str | Path
    t_end: float
    tol: float
    box: tuple  # the largest count of each species, chosen with hindsight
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
