import math
import sys

import jax
import pytest
from matplotlib.figure import Figure

from jaxmag import cli
from jaxmag.simulation import progress_lines
from tests.support import DATA


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run a command line in this process, and return its exit code and all that it printed."""
    monkeypatch.chdir(tmp_path)
    # so that the output does not depend on the clock
    monkeypatch.setattr(progress_lines, "_LOG_SECONDS", math.inf)
    (tmp_path / "h2.xyz").write_text("2\n\nH 0 0 0\nH 0.5 0.2 0.45\n")
    (tmp_path / "heh.csv").write_bytes((DATA / "heh_plus_B0.1.csv").read_bytes())
    jax.devices()  # with JAX running, the command cannot change the number of devices

    def run(line):
        monkeypatch.setattr(sys, "argv", ["jaxmag", *line.split()])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def drawn(monkeypatch):
    """A list that grows with each figure that is saved."""
    figures = []
    savefig = Figure.savefig

    def keep_and_save(figure, *arguments, **options):
        figures.append(figure)
        savefig(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", keep_and_save)
    return figures
