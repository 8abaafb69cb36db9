"""A line for each lam, as an eager loop passes it."""

import sys

from jaxshape.support import arrays
from jaxshape.support.arrays import Numbers


def show_progress(lam: Numbers, template: str, value: Numbers) -> None:
    if arrays.is_concrete((lam, value)):
        print(f"lam {float(lam):9.3g}: {template.format(value)}", file=sys.stderr, flush=True)
