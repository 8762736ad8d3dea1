import json
import os
import re
import shutil
import subprocess

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs chromium on PATH")

# The report runs no script, so a page around it takes the measurements.
PROBE = """<body><script>
const found = {};
for (const width of [1366, 700]) {
  const frame = Object.assign(document.createElement("iframe"), {width, src: "report.html"});
  frame.onload = () => {
    const page = frame.contentDocument, root = page.documentElement;
    found[width] = {
      drawn: [...page.images].map(image => image.naturalWidth > 0),
      overflow: root.scrollWidth - root.clientWidth,
      lost: [...page.links].filter(link => !page.querySelector(link.hash)).length,
    };
    document.title = JSON.stringify(found);
  };
  document.body.append(frame);
}
</script>"""


def browse(page, folder, *flags):
    command = [
        CHROMIUM,
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        f"--user-data-dir={folder / 'profile'}",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
        *flags,
        page.as_uri(),
    ]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout


def test_every_figure_shows_and_nothing_runs_off_the_screen(small_page, tmp_path):
    shutil.copy(small_page.path, tmp_path / "report.html")
    probe = tmp_path / "probe.html"
    probe.write_text(PROBE)
    dom = browse(probe, tmp_path, "--allow-file-access-from-files", "--dump-dom")
    found = json.loads(re.search("<title>(.*)</title>", dom)[1])
    whole = {"drawn": [True] * len(small_page.figures), "overflow": 0, "lost": 0}
    assert found == {"1366": whole, "700": whole}


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs pdftotext on PATH")
def test_in_print_the_results_are_on_the_first_sheet_and_every_sheet_is_labelled(
    small_page, tmp_path
):
    pdf = tmp_path / "report.pdf"
    browse(small_page.path, tmp_path, "--no-pdf-header-footer", f"--print-to-pdf={pdf}")
    text = subprocess.run(
        ["pdftotext", pdf, "-"], capture_output=True, text=True, check=True
    ).stdout
    sheets = text.split("\f")[:-1]
    assert "Headline results" in sheets[0]
    for number, sheet in enumerate(sheets, 1):
        assert "The data are synthetic." in sheet
        assert f"{number} of {len(sheets)}" in sheet
        assert len(sheet) > 200
