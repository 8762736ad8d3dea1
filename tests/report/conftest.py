import base64
import xml.etree.ElementTree as ET
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi


class Page(HTMLParser):
    """A written report, as its tags, its text, its tables' rows and its figures' text."""

    def __init__(self, path):
        super().__init__()
        self.path, self.tags, self.rows, self.figures, self.text = path, [], [], {}, ""
        self._in_row = self._in_style = False
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.append((tag, attrs))
        self._in_style = tag == "style"
        if tag == "tr":
            self._in_row = True
            self.rows.append([])
        if tag == "img" and attrs["src"].startswith("data:image/svg+xml"):
            image = ET.fromstring(base64.b64decode(attrs["src"].partition(",")[2]))
            self.figures[attrs["alt"]] = [node.text for node in image.findall(".//{*}text")]

    def handle_endtag(self, tag):
        self._in_row &= tag != "tr"

    def handle_data(self, data):
        if not self._in_style:
            self.text += data
        if self._in_row and data.strip():
            self.rows[-1].append(data.replace("\N{NO-BREAK SPACE}", " "))

    def row(self, *start):
        return next(row[len(start) :] for row in self.rows if tuple(row[: len(start)]) == start)


@pytest.fixture(scope="session")
def read_page():
    return Page


@pytest.fixture(scope="session")
def report_of(tmp_path_factory):
    def write(fit, *data, **options):
        path = tmp_path_factory.mktemp("report") / "report.html"
        fit.report(path, *data, **options)
        return Page(path)

    return write


@pytest.fixture(scope="session")
def small_page(small_fit, report_of):
    return report_of(small_fit)


@pytest.fixture(scope="session")
def awkward_fit():
    """No ages, periods or covariates; names that look like markup; and too few draws."""
    well, ill = "<b>$5_k^$</b>", '_ill & "x"'
    moves = [(well, ill), (well, "Dead"), (ill, "Dead")]
    counts = pd.DataFrame(moves, columns=["from", "to"])
    counts = counts.assign(events=[40, 25, 0], exposure=[900, 900, 20])
    model = mlfi.Model(states=[well, ill, "Dead"], transitions=[" -> ".join(m) for m in moves])
    return model.fit(counts, draws=12, chains=1, progress=False)


@pytest.fixture(scope="session")
def spells():
    """Synthetic lifetimes of the young, with a continuous covariate and a category."""
    rng, people = np.random.default_rng(0), 1500
    mass = rng.normal(26, 4, people)
    life = rng.exponential(np.exp(3 - 0.08 * (mass - 26)))
    return pd.DataFrame(
        {
            "id": range(people),
            "start": 0,
            "stop": np.minimum(life, 8),
            "from": "Alive",
            "to": np.where(life < 8, "Dead", None),
            "age": rng.uniform(30, 40, people),
            "mass": mass,
            "region": rng.choice(["north", "south"], people),
        }
    )


@pytest.fixture(scope="session")
def spline_fit(spells):
    formula = "bs(age, df=4) + mass + region"
    model = mlfi.Model(states=["Alive", "Dead"], transitions=["Alive -> Dead"], formula=formula)
    return model.fit(spells, draws=500, chains=2, progress=False)
