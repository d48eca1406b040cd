"""The commands that fit a model to cells."""

from argparse import Namespace
from contextlib import suppress

from .._analyses.fitting.likelihood import Likelihood
from .._errors import LimitError
from .._host.writing import printable
from .._tables.columns import selected
from .._tables.measured import as_frame
from .running import connect, once_each, prepare, run


def fit_command(arguments: Namespace) -> None:
    model, options = prepare(arguments)
    limits = {name: options.pop(name, None) for name in ("timeout", "threads")}
    observe, capture = once_each(arguments.observe, "--observe") or None, once_each(arguments.capture, "--capture")
    cells = selected(as_frame(arguments.table, observe, model._network, arguments.layout), arguments.where)
    options |= {} if arguments.t0 is None else {"t0": arguments.t0}
    options |= {"reads": arguments.reads, "covariates": once_each(arguments.covariate, "--covariate")}
    likelihood = Likelihood(model, cells, observe, capture=capture, weights=arguments.weights, **options)
    free = once_each(arguments.free, "--free")
    _announce(likelihood._experiment.notes[:1])
    with connect(arguments.scheduler) as client:
        infer = likelihood.sample if arguments.sample else likelihood.fit
        run(arguments, lambda: infer(free, starts=arguments.starts, seed=arguments.seed, client=client, **limits))


def fit_genes_command(arguments: Namespace) -> None:
    from .._analyses.fitting.genes import pose_genes  # here, so that no other command waits for SciPy's sparse arrays

    (model, options), free = prepare(arguments), once_each(arguments.free, "--free")
    options |= {name: getattr(arguments, name) for name in ("layout", "time", "reads")}
    options["covariates"] = once_each(arguments.covariate, "--covariate")
    options["species"] = species = once_each(arguments.species, "--species")
    captures = once_each([own for own in arguments.capture if own[0]], "--capture")
    options["capture"] = dict.fromkeys(species, dict(arguments.capture).get("")) | captures
    with connect(arguments.scheduler) as client:
        genes = pose_genes(model, arguments.table, free=free, **options)
        _announce(genes.notes)
        ds = run(arguments, lambda: genes.fit(client))
    if failures := int((ds["failure"] != "").sum()):
        raise LimitError(f"{failures} of {ds.sizes['gene']} genes have no proper fit. The variable `failure` says why.")


def _announce(notes: list[str]) -> None:
    """Before the fit, so that a misreading costs no wait. The result is still wanted if nobody reads this."""
    with suppress(BrokenPipeError):
        print(printable("\n".join(notes)), flush=True)
