"""The adaptive finite state projection: propagate until the set leaks too much, then grow it, prune it and go on."""

from .ledger import Budget
from .reshaping import Reshaper
from .run import Run
from .stepper import Stepper


def solve_adaptively(run: Run) -> None:
    problem = run.problem
    budget = Budget(problem.tol, problem.start.t, float(problem.times[-1]), problem.start.ledger, problem.rtol)
    stepper = Stepper(run)
    reshaper = Reshaper(run, budget, stepper)
    for _ in run.segments():
        reshaper.open_segment()
        while run.remaining > 0:
            allowance, horizon = budget.next_step(run.t, run.ledger), min(run.remaining, reshaper.longest_step)
            step, arrived = stepper.step(run.states, run.p, horizon, allowance, lifetime=reshaper.lifetime)
            run.advance(step, arrived)
            run.record_now()
            forecast = reshaper.review(step)
            del step, arrived  # a step holds its basis
            if forecast:
                reshaper.reshape(forecast)
