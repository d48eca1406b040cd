"""What a user would run instead. Each peer is timed from the model to the distribution at the end time."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse, stats
from scipy.integrate import solve_ivp

from sbml_fsp._network.formulas.expressions import Op, fold


def boxed_states(model, box, t=0.0):
    """The states that can be reached inside the box, in C order, and a table from counts to their index."""
    index, newest = np.full(np.add(box, 1), -1, np.int32), model.initial_state[None]
    while len(newest):
        index[tuple(newest.T)] = 0
        reached = (newest[:, None] + model.stoichiometry.T)[model.propensities(newest, t) > 0]
        reached = reached[(reached <= box).all(axis=1)]
        cells = np.ravel_multi_index(reached.T, index.shape)
        newest = np.column_stack(np.unravel_index(np.unique(cells[index.flat[cells] < 0]), index.shape))
    states = np.argwhere(index == 0)
    index[tuple(states.T)] = np.arange(len(states))
    return states, index


def boxed_generator(model, states, index, t=0.0):
    rates = model.propensities(states, t)
    sources, channels = np.nonzero(rates)
    reached = states[sources] + model.stoichiometry.T[channels]
    inside = (reached < index.shape).all(axis=1)
    entries = (rates[sources, channels][inside], (index[tuple(reached[inside].T)], sources[inside].astype(np.int32)))
    return sparse.csr_array(entries, (len(states),) * 2) - sparse.diags_array(rates.sum(axis=1), format="csr")


def start_of(model, states):
    return (states == model.initial_state).all(axis=1).astype(float)


def uniformization(model, problem):
    states, index = boxed_states(model, problem.box)
    generator, p = boxed_generator(model, states, index), start_of(model, states)
    pace = abs(generator.diagonal()).max()
    chain = sparse.eye_array(len(p), format="csr") + generator / pace
    jumps = stats.poisson(pace * problem.t_end)
    total, weights = np.zeros(len(p)), jumps.pmf(np.arange(jumps.isf(problem.tol / 100) + 1))
    for n, weight in enumerate(weights):
        if weight > 1e-18:
            total += weight * p
        p = chain @ (p if n % 20 else np.where(p > 1e-150, p, 0.0))  # subnormal numbers would slow it unfairly
    return total


def bdf(model, problem):
    states, index = boxed_states(model, problem.box)
    generator = boxed_generator(model, states, index).tocsc()
    return _integrate(lambda _, p: generator @ p, start_of(model, states), problem, "BDF", jac=generator)


def rk45(model, problem):
    """For a generator of the form constant + sin(t) * varying."""
    states, index = boxed_states(model, problem.box)
    constant = boxed_generator(model, states, index)
    varying = boxed_generator(model, states, index, np.pi / 2) - constant
    return _integrate(lambda t, p: constant @ p + np.sin(t) * (varying @ p), start_of(model, states), problem, "RK45")


def _integrate(derivative, start, problem, method, **options):
    tolerances = {"rtol": problem.tol, "atol": problem.tol * 1e-4}
    return solve_ivp(derivative, (0, problem.t_end), start, method, [problem.t_end], **tolerances, **options).y[:, 0]


def storm(model, problem, condition=None):
    """The passage to a condition, or else one probability at the end time, which costs Storm as much as all would."""
    import stormpy

    variables = {name: f"n{i}" for i, name in enumerate(model.species)}
    signs = {Op.ADD: "+", Op.SUB: "-", Op.MUL: "*", Op.DIV: "/"}

    def write(node, args):
        if node.op is Op.POW:
            return f"pow(1.0*{args[0]}, {args[1]})"
        if args:
            return f"({args[0]} {signs[node.op]} {args[1]})"
        return variables.get(node.name) or f"{model.parameters.get(node.name, node.value):.20f}"

    ranges = list(zip(variables.values(), problem.box, model.initial_state, strict=True))
    text = "ctmc\nmodule network\n" + "".join(f"{name} : [0..{top}] init {start};\n" for name, top, start in ranges)
    for channel, change in zip(model._network.channels, model.stoichiometry.T, strict=True):
        moves = [(name, top, step) for (name, top, _), step in zip(ranges, change, strict=True) if step]
        allowed = " & ".join(
            f"{name} <= {top - step}" if step > 0 else f"{name} >= {-step}" for name, top, step in moves
        )
        updates = " & ".join(f"({name}' = {name} + ({step}))" for name, _, step in moves)
        rate = fold(channel.rate, write)
        text += f"[] {allowed} & {rate} > 0 -> {rate} : {updates};\n" if moves else ""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "network.sm")).write_text(text + "endmodule\n")
        program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    when, what = f"[{problem.t_end},{problem.t_end}]", f"n0 > {problem.box[0] // 2}"
    if condition:
        name, comparison = condition.split(" ", 1)
        when, what = f"<={problem.t_end}", f"{variables[name]} {comparison}"
    question = stormpy.parse_properties(f"P=? [F{when} {what}]", program)
    built = stormpy.build_model(program, question)
    return stormpy.model_checking(built, question[0]).get_value(built.initial_states[0])


def gillespie(model, problem, runs):
    """The final counts of runs in RoadRunner, on a copy of the model with one reaction for each channel."""
    import tellurium as te

    from sbml_fsp._network.formulas.text import formula

    lines = [f"{name} = {value}" for name, value in model.parameters.items() if name != "default_compartment"]
    lines += [f"species {name} = {n}" for name, n in zip(model.species, model.initial_state, strict=True)]
    for channel, change in zip(model._network.channels, model.stoichiometry.T, strict=True):
        sides = [
            " + ".join(f"{n} {s}" for s, n in zip(model.species, sign * change, strict=True) if n > 0)
            for sign in (-1, 1)
        ]
        lines.append(f"{sides[0]} => {sides[1]}; {formula(channel.rate).replace('default_compartment', '1')}")
    runner = te.loada("\n".join(lines))
    runner.setIntegrator("gillespie")
    runner.integrator.seed, runner.integrator.variable_step_size = 1, False
    finals = np.empty((runs, len(model.species)), np.int64)
    for final in finals:
        runner.reset()
        final[:] = runner.simulate(0, problem.t_end, 2, list(model.species))[-1]
    return finals
