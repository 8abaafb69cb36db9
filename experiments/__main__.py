"""Run experiments: python -m experiments CONFIG.toml, or a folder of configs."""

import argparse
import sys
from pathlib import Path

import jax

from experiments import config


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("configs", nargs="+", type=Path, help="TOML files, or folders of them")
    parser.add_argument("--out", type=Path, default=Path("results"), help="where results go")
    options = parser.parse_args(arguments)
    paths = [path for given in options.configs for path in sorted(given.glob("*.toml")) or [given]]
    try:
        # Read every config first, so that a slip in the last one costs no waiting.
        runs = [(path, *config.load(path)) for path in paths]
        options.out.mkdir(parents=True, exist_ok=True)
    except (config.ConfigError, OSError) as error:
        print(error, file=sys.stderr)
        return 2
    except ModuleNotFoundError as error:
        print(f'{error}. Install the extra: pip install ".[experiments]"', file=sys.stderr)
        return 2
    for path, module, settings in runs:
        with jax.enable_x64(True):
            report = module.run(settings)
        print(f"{path.stem}:", *report.summary, sep="\n  ")
        print(f"  Saved {report.save(options.out / path.stem)}, and its numbers beside it.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
