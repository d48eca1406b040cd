"""What the campaign can ask. Each kind draws a case from a seed, and checks it."""

from . import cases, fast_reactions, likelihoods, mean_passage, populations, queues, rare, two_inputs

KINDS = {
    "solve": (cases.draw_case, cases.check),
    "inputs": (two_inputs.draw_case_with_two_inputs, cases.check),
    "steady": (queues.draw_steady_case, cases.check),
    "fast": (fast_reactions.draw_case_with_fast_reactions, cases.check),
    "rare": (rare.draw_rare_case, rare.check_rare),
    "mean": (mean_passage.draw_mean_case, mean_passage.check_mean),
    "likelihood": (likelihoods.draw_case, likelihoods.check),
    "population": (populations.draw_population_case, populations.check_population),
}


def attempt(kind, seed):
    """What the check returns: the steps, the error over its bound, and whether the tolerance was met. Or a failure."""
    draw, check = KINDS[kind]
    case = draw(seed)
    try:
        return check(case)
    except Exception as failure:
        return f"seed {seed}: {type(failure).__name__}: {str(failure).partition(chr(10))[0]}\n    {case}"
