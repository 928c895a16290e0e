import re
import shlex
import warnings

import pytest

import bpdiff
from bpdiff.cli import build_parser
from bpdiff.cli.flags import split_overrides
from bpdiff.training.config import load_run
from tests.support import ROOT

PATHS = [ROOT / "README.md", ROOT / "CHANGELOG.md", *ROOT.glob("docs/**/*.md")]
PAGES = {path.name: path.read_text(encoding="utf-8") for path in PATHS}


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python")])
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with warnings.catch_warnings():
        if page == "extending.md":  # it says that its tiny models get these
            warnings.filterwarnings("ignore", ".*(unlike those that the model was trained on|beyond their noise)")
        exec("\n".join(examples(page, "python")), names)
    assert names["posterior"].std.max() > 0


def test_the_example_files_are_read(tmp_path):
    (tmp_path / "scan.toml").write_text(examples("data.md", "toml")[0])
    (tmp_path / "scan.csv").write_text(examples("formats.md", "csv")[0])
    data, acquisition, _ = bpdiff.load_data(tmp_path / "scan.csv")
    assert data[0, 1, 18, 1] == pytest.approx(-0.0021 + 0.0165j) and acquisition.receivers[18] == (0, -0.8)


def test_links_lead_to_files_and_headings():
    for page in PATHS:
        for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page.name]):
            path = page.parent / target if target else page
            assert path.exists(), f"{page} links to {target}"
            titles = re.findall(r"^#+ (.*)", PAGES[path.name], re.M) if heading else [""]
            assert heading in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize(
    "line", sorted({line for text in PAGES.values() for line in re.findall(r"^bpdiff (\w+ .*--.*)", text, re.M)})
)
def test_each_documented_command_has_valid_flags_and_config(line):
    words, overrides = split_overrides(shlex.split(line, comments=True))
    flags = build_parser().parse_args(words)
    assert not getattr(flags, "config", None) or load_run(flags.config, overrides).train.num_steps > 0
