import numpy as np
import pytest

from tests.support import ROOT


@pytest.mark.slow
def test_effective_charges_in_an_ase_calculator_recover_most_of_the_screening(
    monkeypatch, unoptimized
):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    from effective_charges import compare

    full, effective, bare = compare("H2O", "STO-3G").values()
    assert effective["charges"].sum() == pytest.approx(0.0, abs=1e-8)
    assert effective["coupling error"] < 0.2 * bare["coupling error"]
    assert (
        np.abs(effective["end"] - full["end"]).max() < 0.5 * np.abs(bare["end"] - full["end"]).max()
    )
    np.testing.assert_allclose(effective["wavenumbers"][6:], full["wavenumbers"][6:], atol=0.01)
    assert (
        np.abs(effective["wavenumbers"] - full["wavenumbers"]).max() < 0.5 * bare["wavenumbers"][5]
    )
