import json
from pathlib import Path

import pytest

from experiments import config
from experiments.__main__ import main

CONFIGS = Path(__file__).parents[2] / "configs"
TEXT = '# Größe\nexperiment = "paths"\np = 7\n'


def test_every_experiment_has_a_config_with_its_defaults():
    assert {path.stem for path in CONFIGS.glob("*.toml")} == set(config.EXPERIMENTS)
    for path in CONFIGS.glob("*.toml"):
        module, settings = config.load(path)
        assert settings == module.Settings()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_files_saved_on_windows_read_the_same(encoding, tmp_path):
    (path := tmp_path / "run.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert config.load(path)[1].p == 7


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, ["run.toml", "No such file"]),
        (b"p = 7", ["experiment is missing", "quickstart"]),
        (b'experiment = "path"', ["'path'", "paths"]),
        (b'experiment = "paths"\nsize = 7', ["'size'", "seed, p"]),
        (b'experiment = "paths"\np = "7"', ["p is '7'", "an integer"]),
        (b'experiment = "paths"\np = true', ["p is True", "an integer"]),
        (b'experiment = "paths"\np = 2', ["at least 3"]),
        (b'experiment = "robust_variation"\nsigmas = [1, nan]', ["sigmas[1]", "a number"]),
        (b"experiment = paths", ["not valid TOML", "line 1"]),
        (TEXT.encode("cp1252"), ["Save it as UTF-8"]),
    ],
)
def test_a_fault_gets_one_line(content, words, tmp_path, capsys):
    if content is not None:
        (tmp_path / "run.toml").write_bytes(content)
    assert main([str(tmp_path / "run.toml"), "--out", str(tmp_path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert all(word in line for word in words)


def test_a_run_writes_its_figure_and_numbers(tmp_path):
    assert main([str(CONFIGS / "lattice.toml"), "--out", str(tmp_path)]) == 0
    assert (tmp_path / "lattice.png").read_bytes().startswith(b"\x89PNG")
    sets = json.loads((tmp_path / "lattice.json").read_text())["sets"]
    assert len(sets) == 7
    assert all(
        sorted({*a} | {*b}) in sets and sorted({*a} & {*b}) in sets for a in sets for b in sets
    )
