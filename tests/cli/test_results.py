"""What made a result is recorded, and a new result leaves nothing of the earlier one."""

import json
import sys

import jax
import pytest
from matplotlib.figure import Figure

import jaxmag as jm
from jaxmag.cli.results import Results
from jaxmag.io.files import whole_file

NAMES = ("levels.csv", "lines.png")
PROVENANCE = "levels.provenance.json"


def write(folder, names, text="new", model=None, **options):
    results = Results([folder / name for name in NAMES], **{"overwrite": True} | options)
    with results.recording(model or {}):
        for name in names:
            with whole_file(folder / name, True) as scratch:
                scratch.write_text(text)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_command_the_model_and_the_versions_are_recorded(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["/bin/jaxmag", "levels", "my file.json"])
    write(tmp_path, NAMES, model=jm.HartreeFock("D H", "sto-3g"))
    record = json.loads((tmp_path / PROVENANCE).read_text())
    assert record["commands"] == ["jaxmag levels 'my file.json'"]
    assert (record["model"]["molecule"], record["model"]["method"]) == ("HD", "RHF/STO-3G")
    assert "basis-set-exchange" in record["model"]
    assert (record["versions"]["jaxmag"], record["versions"]["jax"]) == (
        jm.__version__,
        jax.__version__,
    )


def test_overwriting_removes_the_earlier_files_and_no_others(tmp_path):
    write(tmp_path, NAMES, "old")
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError):
        write(tmp_path, NAMES, overwrite=False)
    write(tmp_path, NAMES[:1])
    assert contents(tmp_path).keys() == {"levels.csv", "notes.txt", PROVENANCE}


@pytest.mark.parametrize("earlier", [NAMES, NAMES[:1], ()])
def test_a_users_file_under_one_of_our_names_stays(tmp_path, earlier):
    write(tmp_path, earlier, "old")
    Figure(figsize=(1, 1)).savefig(tmp_path / "lines.png")
    write(tmp_path, NAMES[:1])
    assert (tmp_path / "lines.png").exists()


def test_a_result_without_provenance_is_known_by_its_names(tmp_path):
    (tmp_path / "levels.csv").write_text("old")
    Figure(figsize=(1, 1)).savefig(tmp_path / "lines.png")
    write(tmp_path, NAMES[:1])
    assert contents(tmp_path).keys() == {"levels.csv", PROVENANCE}


def test_a_failed_computation_loses_nothing(tmp_path):
    write(tmp_path, NAMES, "old")
    before = contents(tmp_path)
    with (
        pytest.raises(ZeroDivisionError),
        Results([tmp_path / name for name in NAMES], overwrite=True).recording({}),
    ):
        raise ZeroDivisionError
    assert contents(tmp_path) == before


def test_resuming_keeps_the_files_and_adds_its_command(tmp_path):
    write(tmp_path, NAMES, "old")
    write(tmp_path, NAMES[:1], overwrite=False, resume=True)
    record = json.loads((tmp_path / PROVENANCE).read_text())
    assert len(record["commands"]) == 2
    assert record["sha256"].keys() == set(NAMES)
    assert (tmp_path / "lines.png").read_text() == "old"


def test_another_result_with_the_same_stem_is_left_alone(tmp_path):
    write(tmp_path, NAMES, "old")
    before = contents(tmp_path)
    with Results([tmp_path / "levels.pdf"], overwrite=True).recording({}):
        (tmp_path / "levels.pdf").write_text("another command's")
    assert before.items() <= contents(tmp_path).items()
    assert (tmp_path / "levels.pdf.provenance.json").exists()


def test_an_earlier_file_that_is_now_an_input_stays(tmp_path, monkeypatch):
    write(tmp_path, NAMES, "old")
    monkeypatch.setattr(
        sys, "argv", ["jaxmag", "tabulate", f"--bond-lengths={tmp_path / 'lines.png'}"]
    )
    write(tmp_path, NAMES[:1])
    assert (tmp_path / "lines.png").exists()
