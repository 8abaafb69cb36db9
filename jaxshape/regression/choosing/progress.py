"""A line for each lam, as an eager loop passes it."""

import sys

from jax import Array

from jaxshape.support import arrays


def show_progress(lam: Array, template: str, value: Array) -> None:
    if arrays.is_concrete((lam, value)):
        print(f"lam {float(lam):9.3g}: {template.format(value)}", file=sys.stderr, flush=True)
