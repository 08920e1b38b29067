"""Whatever is done to a file, our parsers give a network or an InputError of their own."""

import json
import random
import re
import shutil

import pytest
from helpers import ROOT

import mchp_pypsa as mchp
from mchp_pypsa.checks import check

SAMPLES = {
    path.name: path for path in (ROOT / "tests/data/samples").iterdir() if path.name != "ftrs.csv"
}
SAMPLES["folder"] = ROOT / "networks/harbour-day"
WORDS = ["", "0", "-1", "0.5", "1e308", "1e-300", "9" * 30, "Inf", "-inf", "NaN", "x", "é", "true"]
WORDS += [*"[](){};:,'\"%=\n", "...", "1:1e9", "2030-13-45", "mpc", "end"]
VALUES = [
    None,
    True,
    0,
    -1,
    0.5,
    1e308,
    10**400,
    float("inf"),
    "x",
    "",
    [],
    [[]],
    [1, "x"],
    {},
    [{}],
]


def spoilt(text, rng):
    tokens, lines = re.findall(r"[\w.]+|.|\n", text), text.split("\n")
    kind, line = rng.random(), rng.randrange(len(lines))
    if kind < 0.1:
        return "\n".join(lines[:line] + [lines[line]] * rng.choice((0, 2)) + lines[line + 1 :])
    if kind < 0.15:
        return text[: rng.randrange(len(text))]
    words = [k for k, token in enumerate(tokens) if token[0].isalnum() or kind < 0.3]
    tokens[rng.choice(words)] = rng.choice(WORDS)
    return "".join(tokens)


def spoilt_json(text, rng):
    def places(holder):
        for key, value in holder.items() if isinstance(holder, dict) else enumerate(holder):
            yield holder, key
            if isinstance(value, dict | list):
                yield from places(value)

    holder, key = rng.choice(list(places(content := json.loads(text))))
    holder[key] = rng.choice(VALUES)
    return json.dumps(content)


def try_seeds(source, seeds, scratch):
    refused = 0
    for seed in seeds:
        rng, path = random.Random(seed), scratch / f"{seed}-{source.name}"
        (shutil.copytree if source.is_dir() else shutil.copy)(source, path)
        file = rng.choice(sorted(path.iterdir())) if source.is_dir() else path
        spoil = spoilt_json if file.suffix == ".json" and seed % 5 else spoilt
        file.write_text(spoil(file.read_text("utf-8"), rng), "utf-8")
        try:
            check(mchp.read(path))
        except mchp.InputError as error:
            # `read` wraps whatever a reader did not foresee, as its cause.
            assert error.__cause__ is None, f"seed {seed}"
            refused += 1
    return refused


@pytest.mark.parametrize("name", sorted(SAMPLES))
@pytest.mark.slow
def test_a_spoilt_file_is_read_or_refused(name, tmp_path):
    assert 0 < try_seeds(SAMPLES[name], range(25), tmp_path) < 25
