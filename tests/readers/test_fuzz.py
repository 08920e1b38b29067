"""Whatever is done to a file, our parsers give a network or an InputError of their own."""

import json
import random
import re
import shutil

import pytest
from changed_networks import APART, valley
from helpers import ROOT
from test_omie import publish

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


def spoilt_bytes(data, rng):
    at, junk = rng.randrange(len(data)), rng.choice([b"", b"\0", b"\xff", b"\r", b"9", b"-", b" "])
    return data[:at] + junk + data[at + rng.choice([0, 1, 1, 30]) :]


def try_seeds(source, seeds, scratch, read=mchp.read):
    refused = 0
    read(source)  # Else every refusal could be for the same fault.
    for seed in seeds:
        rng, path = random.Random(seed), scratch / f"{seed}-{source.name}"
        (shutil.copytree if source.is_dir() else shutil.copy)(source, path)
        file = rng.choice(sorted(path.iterdir())) if source.is_dir() else path
        spoil = spoilt_json if file.suffix == ".json" and seed % 5 else spoilt
        if seed % 7 == 6 or file.suffix == ".1":  # OMIE's columns go by position.
            file.write_bytes(spoilt_bytes(file.read_bytes(), rng))
        else:
            file.write_text(spoil(file.read_text("utf-8"), rng), "utf-8")
        try:
            check(read(path))
        except mchp.InputError as error:
            # `read` wraps whatever a reader did not foresee, as its cause.
            assert error.__cause__ is None, f"seed {seed}"
            refused += 1
    return refused


@pytest.mark.parametrize("name", sorted(SAMPLES))
@pytest.mark.slow
def test_a_spoilt_file_is_read_or_refused(name, tmp_path):
    assert 0 < try_seeds(SAMPLES[name], range(25), tmp_path) < 25


TIMES = "2031-10-26T02:00+02:00", "2031-10-26T02:00+01:00"
BOOK = {
    "orders.csv": "name,side,mw,price,zone,time\nhydro,offer,300,15,up,\n"
    + "".join(f"docks,bid,120,90,down,{time}\n" for time in TIMES),
    "flow_based.csv": "name,ram,ptdf_up,ptdf_down,ptdf_in,ptdf_out,time\nforth,0,0,0,1,1,\n"
    + "back,0,0,0,-1,-1,\ncable,35,0,0,0,1,\n"
    + "".join(f"span,40,0.{k + 5},0,1,0,{time}\n" for k, time in enumerate(TIMES)),
}
ZONE_TABLES = {
    "zones": "bus,zone\nhill,up\nport,down\n",
    "capacities": "from,to,mw,snapshot,note\nup,down,30,0,as a rule\nup,down,20,1,line at work\n",
    "shift_keys": "bus,weight\nhill,1\nport,2.5\n",
}


@pytest.mark.parametrize("name", ["omie", "flow-based", *ZONE_TABLES])
@pytest.mark.slow
def test_a_spoilt_table_of_an_exchange_is_read_or_refused(name, tmp_path, seeds=range(25)):
    (source := tmp_path / "source").mkdir()
    read = mchp.read
    if name == "omie":
        publish(source)
    for file, text in BOOK.items() if name == "flow-based" else ():
        (source / file).write_text(text)
    if name in ZONE_TABLES:
        (source := source / "table.csv").write_text(ZONE_TABLES[name])
        coupling = "flow_based" if name == "shift_keys" else "ntc"

        def read(path):
            return mchp.zonal(valley(2), coupling=coupling, **{"zones": APART, name: path})

    assert 0 < try_seeds(source, seeds, tmp_path, read) < len(seeds)
