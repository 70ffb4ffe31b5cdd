import doctest
import re
import runpy
import shlex
from pathlib import Path

import pytest

import qhl
from qhl.cli import app
from qhl.files.experiment_file import _KEYS, parse_experiment

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(language):
    return [
        pytest.param(text, id=f"{page.stem}-{index}")
        for page in PAGES
        for index, text in enumerate(
            re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)
        )
    ]


@pytest.mark.parametrize("text", examples("python"))
def test_python_examples_run_and_print_what_they_say(text, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("example.py").write_text(text)
    runpy.run_path("example.py")
    printed = capsys.readouterr().out
    assert printed
    assert all(start in printed for start in re.findall(r"# (.*) …", text))


@pytest.mark.parametrize("text", examples("toml"))
def test_toml_examples_load(text):
    assert parse_experiment(text).unknown_terms


@pytest.mark.parametrize("text", examples("sh"))
def test_commands_exist_with_their_flags(text):
    for program, *arguments in (
        shlex.split(line, comments=True) for line in text.strip().splitlines()
    ):
        if program == "qhl":
            assert app.parse_args(arguments, exit_on_error=False)[0].__name__ == arguments[0]
        elif program == "make":
            assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_public_name_and_every_key_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    assert [name for name in qhl.__all__ if f"`{name}`" not in manual] == []
    keys = [(section, key) for section, names in _KEYS.items() for key in names]
    assert [k for s, k in keys if f"`{s}.{k}`" not in manual and f"`{k}`" not in manual] == []


@pytest.mark.parametrize("name", [name for name in qhl.__all__ if not name.endswith("Error")])
def test_public_docstrings_have_examples_that_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    starter = (ROOT / "qhl" / "files" / "starter.toml").read_text()
    quick = starter.replace('backend = "aer"', 'backend = "model"').replace("= 2000", "= 200")
    Path("experiment.toml").write_text(quick)
    text = getattr(qhl, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, {"qhl": qhl}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert (failed, tried > 0) == (0, True)
