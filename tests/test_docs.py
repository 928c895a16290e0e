import re
import shlex
import shutil

import pytest

from bpdiff.cli import build_parser
from bpdiff.cli.flags import split_overrides
from bpdiff.training.config import load_run
from tests.support import ROOT

PAGES = {path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


def test_the_python_examples_run(trained, tmp_path, monkeypatch):
    shutil.copytree(trained, tmp_path / "runs/triangles-quick")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGES["python.md"], re.DOTALL)), {})
    assert (tmp_path / "posterior.png").exists()


@pytest.mark.parametrize(
    "line", sorted({line for text in PAGES.values() for line in re.findall(r"^bpdiff (\w+ .*--.*)", text, re.M)})
)
def test_each_documented_command_has_valid_flags_and_config(line):
    words, overrides = split_overrides(shlex.split(line, comments=True))
    flags = build_parser().parse_args(words)
    assert not getattr(flags, "config", None) or load_run(flags.config, overrides).train.num_steps > 0
