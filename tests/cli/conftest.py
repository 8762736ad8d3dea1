import io
import shlex

import pandas as pd
import pytest

from bayes_mlfi.cli import main


@pytest.fixture
def table(capsys):
    def run(command):
        assert main([*shlex.split(command), "--csv"]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    return run
