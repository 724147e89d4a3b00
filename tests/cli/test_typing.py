"""What people type on the command line reaches each command as they meant it."""

import io
import multiprocessing
import sys
import warnings

import jax
import numpy as np
import pytest
import typer

import jaxmag as jm
from jaxmag import checks, cli
from jaxmag.cli import parse

COMMANDS = typer.main.get_command(cli.app).commands
REQUIRED = {
    "fit": "H2 --out a.json",
    "modes": "H2",
    "properties": "H2",
    "run": "H2 --out a.h5md",
    "tabulate": "H H --out a.json",
}


def parsed(name, line, required=True):
    words = f"{REQUIRED.get(name, '') if required else ''} {line}".split()
    return COMMANDS[name].make_context(name, words).params


def in_tesla(name, line):
    parameters = parsed(name, line)
    texts = parameters.get("field") or parameters["fields"]
    grids = [
        parse.grid("--fields", text, "field")
        for text in ([texts] if isinstance(texts, str) else texts)
    ]
    return [(grid / jm.units.tesla).round(9).tolist() for grid in grids]


@pytest.mark.parametrize("name", sorted(set(COMMANDS) - {"spectrum"}))
@pytest.mark.parametrize("line", ["--field 30T", "--fields 30T", "--field 30 T", "--fields=300 kG"])
def test_every_command_takes_both_flags_and_a_space(name, line):
    assert in_tesla(name, line) == [[30.0]]


@pytest.mark.parametrize(
    "text", ["0, 15, 30 T", "0 15 30T", "0:30 T:3", "0:30:3 T", "0:30:3T", "0 T, 15 T, 30 T"]
)
def test_lists_with_spaces(text):
    assert in_tesla("levels", f"--fields {text}") == [[0.0, 15.0, 30.0]]


def test_three_strengths_are_never_taken_for_a_vector():
    assert in_tesla("run", "--fields 0,10,20T") == [[0.0], [10.0], [20.0]]
    assert in_tesla("run", "--field 0,10,20T") == [[0.0, 10.0, 20.0]]
    with pytest.raises(ValueError, match="takes one field"):
        parsed("properties", "--fields 0,10,20T")
    with pytest.raises(ValueError, match="give --fields once"):
        parsed("modes", "--field 10T --field 20T")


def test_other_quantities_with_a_space():
    parameters = parsed("run", "--field 1 --dt 0.1 fs --temperature 300 K --duration 2 ps --seed 3")
    assert [parameters[key] for key in ("dt", "temperature", "duration", "seed")] == [
        "0.1 fs",
        "300 K",
        "2 ps",
        3,
    ]


@pytest.mark.parametrize(
    ("line", "atoms", "field"),
    [
        ("--field 0.1 T H", ["T", "H"], "0.1"),
        ("--field 0.1 Mg H", ["Mg", "H"], "0.1"),
        ("--field 30 T T H", ["T", "H"], "30 T"),
        ("CO --field 30 T", ["CO"], "30 T"),
    ],
)
def test_tritium_is_told_from_tesla(line, atoms, field):
    parameters = parsed("tabulate", f"{line} --out a.json", required=False)
    assert (list(parameters["atoms"]), parameters["field"]) == (atoms, field)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0:1:100000000", "limit of 10,000,000"),
        ("20,000T", "separator of thousands"),
        ("0:1:5x", "FIRST:LAST:COUNT"),
    ],
)
def test_refusals_name_their_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse.grid("--fields", text, "field")


def test_a_number_that_misses_the_unit_of_the_others_warns():
    with pytest.warns(UserWarning, match="20 has no unit"):
        parse.grid("--fields", "10T,20", "field")
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(
            parse.grid("--fields", "0,1kT,2kT", "field") / jm.units.tesla, [0, 1e3, 2e3]
        )


@pytest.mark.parametrize("name", ["fit", "infrared", "levels", "modes", "properties", "run"])
def test_commands_hand_their_isotopes_to_the_model(command, name):
    extra = {"run": "--steps 1", "infrared": "H2", "levels": "H2-wide"}.get(name, "--basis sto-3g")
    code, printed = command(f"{name} {REQUIRED.get(name, '')} {extra} --field 1T --isotopes 13C,D")
    assert code == 1 and "'13C' is no isotope of any of the atoms, which are H H" in printed


def test_version(command):
    assert command("--version") == (0, f"jaxmag {jm.__version__}\n")


def test_a_missing_option_and_an_unknown_name(command):
    code, printed = command("fit H2 --basis sto-3g --out a.json")
    assert code == 2 and "Missing option" in printed
    for line in ("modes CH3NC", "properties CH3NC --basis sto-3g"):
        code, printed = command(line)
        assert code == 1 and "nearest names are CH3CN" in printed


def test_text_that_the_output_cannot_encode_is_no_failure(monkeypatch):
    log = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", log)
    monkeypatch.setattr(cli, "app", lambda prog_name: print("Wrote H₂O.h5md"))
    cli.main()
    assert log.buffer.getvalue().strip() == rb"Wrote H\u2082O.h5md"


def test_a_worker_is_told_how_to_get_64_bits():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="JAX_ENABLE_X64=1"):
        jm.heh_plus()


def _warnings_of_a_check():
    with warnings.catch_warnings(record=True, action="always") as caught:
        checks.require_x64()
    return [str(warning.message) for warning in caught]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_told_to_spawn():
    assert not _warnings_of_a_check()
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    worker = context.Process(target=lambda: sender.send(_warnings_of_a_check()), daemon=True)
    worker.start()
    sender.close()
    assert '"spawn"' in receiver.recv()[0]
    worker.join()
