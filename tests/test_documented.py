"""Facts that the docs and the help must keep up with."""

from pathlib import Path

import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main
from bayes_mlfi.multistate.predictor.log_rates import DIMENSIONS


def test_the_page_on_saved_fits_names_each_term_and_attribute():
    page = (Path(__file__).parents[1] / "docs" / "saved-fits.md").read_text()
    idata = mlfi.published("sherris-wei-3").idata
    terms = [name for name in DIMENSIONS if not name[-1].isdigit()]
    assert [
        name for name in (*terms, *idata.attrs, *idata.children) if f"`{name}`" not in page
    ] == []


@pytest.mark.parametrize("command", ["fit", "calibrate"])
def test_the_help_for_method_names_histories_fitted_by_stay(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert "fitted by stay" in " ".join(capsys.readouterr().out.split())
    assert "fitted by stay" in mlfi.Model.fit.__doc__
