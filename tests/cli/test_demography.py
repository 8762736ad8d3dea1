import io

import pandas as pd
import pytest

from bayes_mlfi.cli import main

PAPER = ["sherris-wei-3", "--variant", "static", "--state", "stable", "--set", "female=0,1"]


def csv_of(capsys, *arguments):
    assert main([*map(str, arguments), "--csv"]) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


def test_the_parts_of_a_gap_add_up_to_that_in_the_table(capsys, tmp_path):
    table = csv_of(capsys, "table", *PAPER, "--age", "65,75", "--plot", tmp_path / "ages.png")
    gap = ("--age", 65, "--quantity", "years_in:H", "--plot", tmp_path / "gap.png")
    parts = csv_of(capsys, "decompose", *PAPER, *gap)
    assert parts["part"].tolist()[-2:] == ["D -> Dead", "starting mix"]
    assert parts["mean"].sum() == pytest.approx(table["healthy"][1] - table["healthy"][0])
    assert {path.name for path in tmp_path.iterdir()} == {"ages.png", "gap.png"}


def test_a_table_is_averaged_over_a_standard_population(capsys, tmp_path):
    (tmp_path / "standard.csv").write_text("female,region,count\n0,N,1\n1,N,3\n1,S,2\n")
    each = csv_of(capsys, "table", *PAPER, "--age", 65)["total"]
    over = ("--age", 65, "--over", tmp_path / "standard.csv", "--by", "region")
    regions = csv_of(capsys, "table", *PAPER[:-2], *over).set_index("region")["total"]
    assert regions.to_dict() == pytest.approx({"N": each @ [0.25, 0.75], "S": each[1]})
    assert main(["table", *PAPER, "--age", "65", "--format", "latex"]) == 0
    assert capsys.readouterr().out.startswith("\\begin{table}")


def test_ratios_and_next_states_come_from_published_estimates(capsys):
    ratios = csv_of(capsys, "ratios", *PAPER[:3])
    assert list(ratios) == ["effect", "transition", "ratio", "lower", "upper"]
    chances = csv_of(capsys, "sojourn", *PAPER[:3], "--age", 70, "--set", "female=1", "--next")
    assert chances.groupby(chances["transition"].str[0])["mean"].sum().tolist() == pytest.approx(
        [1, 1]
    )
