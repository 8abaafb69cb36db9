"""Print each ratio beside its peer: python -m experiments.benchmarks [GROUP ...]."""

import argparse
import importlib
import os
import platform

import jax

from experiments.benchmarks import harness

GROUPS = {
    "jobs": "jobs",
    "chain": "sequences",
    "cardinality": "sequences",
    "camera": "graphs",
    "cuts": "graphs",
    "deblurring": "graphs",
    "growth": "graphs",
    "accelerator": "accelerator",
    "changes": "changes",
    "concave": "changes",
    "clustering": "vectors",
    "cluster_quality": "vectors",
    "colour": "vectors",
    "searches": "sequences",
    "generic": "generic",
    "weighted": "training",
    "training": "training",
    "compiling": "training",
    "maps": "simulation",
    "regression": "training",
    "spectra": "spectra",
    "tables": "tables",
    "factors": "factors",
    "correlated": "factors",
    "merging": "factors",
    "limits": "generic",
    "custom": "custom",
    "uncertainty": "uncertainty",
}
OLD_NAMES = {"latency": "jobs", "simulation": "maps"}


def print_group(group: str) -> None:
    jax.numpy.zeros(1).block_until_ready()  # Starting the backend is not compilation.
    module = importlib.import_module(f"experiments.benchmarks.{GROUPS[group]}")
    for row in getattr(module, group)():
        print(row, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    groups = [OLD_NAMES.get(name, name) for name in parser.parse_args().groups] or list(GROUPS)
    for group in set(groups) - set(GROUPS):
        parser.error(f"unknown group {group!r}. Choose from: {', '.join(GROUPS)}")
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores\n")
    print(harness.HEADER, flush=True)
    for group in groups:
        # A worker finds a function by its module's name, which `__main__` is not.
        this = importlib.import_module("experiments.benchmarks.__main__")
        harness.in_fresh_process(this.print_group, group)


if __name__ == "__main__":
    main()
