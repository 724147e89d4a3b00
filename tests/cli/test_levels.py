"""What `jaxmag levels` gives a spectroscopist."""

import re

import numpy as np
import pytest

from tests.support import approx

MHZ = 29979.2458  # in one cm-1


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, deletechars="")


def test_a_laboratory_field(command, tmp_path, unoptimized, drawn):
    code, printed = command(
        "levels HeH+-wide --fields 30T --line R0 --line 0-0R(1) --line-list a.par"
    )
    assert code == 0 and "Warning" not in printed
    assert re.search(r"1-0 R\(0\) +297\d\.\d{4} +\S+ +28\d\.\d ", printed)  # its place and its A
    assert "sigma+ (MHz)" in printed
    assert re.search(r"motion .* At 30 T and 300 K, .* up to \S+ MHz", printed)
    assert len((tmp_path / "a.par").read_text().splitlines()[0]) == 160

    lines = table(tmp_path / "results/levels/lines.csv")
    r0 = lines[(lines["J_lower"] == 0) & (lines["J_upper"] == 1) & (lines["v_upper"] == 1)]
    r0 = r0[r0["v_lower"] == 0]
    shifts = dict(zip(r0["polarization"], r0["shift_cm-1"] * MHZ, strict=True))
    assert shifts[1] < shifts[0] < shifts[-1]  # g is positive, as the proton does the turning
    listed = re.search(r"1-0 R\(0\) +sigma\+ +0 +1 +\S+ +(\S+)", printed)
    assert float(listed[1]) == approx(shifts[1], abs=1e-3)

    _, spectrum, patterns = drawn
    assert "1-0 R(1)" in [text.get_text() for ax in spectrum.axes for text in ax.texts]
    sticks, _, profiles, _ = patterns.axes
    assert sticks.get_title().startswith("1-0 R(0), 297")
    ends = [segment[1] for group in sticks.collections for segment in group.get_segments()]
    assert sorted(x for x, _ in ends) == approx(sorted(shifts.values()), abs=1e-3)
    assert sorted(np.sign([y for _, y in ends])) == [-1, -1, 1]
    area = sum(np.trapezoid(*curve.get_data()[::-1]) for curve in profiles.lines)
    assert area == approx(r0["intensity_km/mol"].sum(), rel=1e-3)
    doppler_width = 7.162e-7 * np.sqrt(300 / 5.0104) * r0["wavenumber_cm-1"].mean() * MHZ
    assert f"Doppler width of {doppler_width:.0f} MHz" in profiles.get_title()


@pytest.mark.parametrize(("kelvin", "hot_band"), [(300, False), (1500, True)])
def test_the_temperature_chooses_the_levels(kelvin, hot_band, command, tmp_path, unoptimized):
    code, printed = command(f"levels HeH+-wide --fields 0 --temperature {kelvin}")
    assert code == 0
    levels = table(tmp_path / "results/levels/levels.csv")
    lines = table(tmp_path / "results/levels/lines.csv")
    factors = levels["spin_weight"] * np.exp(-1.438777 * levels["wavenumber_cm-1"] / kelvin)
    partition_function = float(re.search(r"partition function is (\S+)", printed)[1])
    assert 0.98 < factors.sum() / partition_function < 1.001
    assert (lines["v_upper"] == 2).any() == hot_band


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--line R", "as in '1-0 R(3)'"),
        ("--line-list lines.txt", "HITRAN's format"),
        ("--out a --line-list a/lines.csv", "already writes"),
        ("--fields 0.5 --vibrations 1 --rotations 139", "not bound"),
    ],
)
def test_mistakes(arguments, cause, command, unoptimized):
    code, printed = command(f"levels HeH+-wide {arguments}")
    assert code == 1 and cause in printed
