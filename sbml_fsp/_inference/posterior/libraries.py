"""nutpie and ArviZ, which come with an extra."""

import importlib
import warnings
from functools import cache
from typing import Any, Literal

from ..._host.interrupts import interrupts_held


@cache
@interrupts_held()
def library(name: Literal["nutpie", "arviz"]) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version once a day
            return importlib.import_module(name)
    except ImportError as error:
        raise ValueError(
            f"A posterior needs nutpie and ArviZ ({error}). Install them with: pip install 'sbml-fsp[posterior]'"
        ) from None
