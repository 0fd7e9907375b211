import re
import shlex

import pytest

from onebit_doa.catalogue import COMMANDS
from onebit_doa.cli import run_command
from pipeline.settings import flag_of
from pipeline.settings.load import load_settings
from tests.support import ROOT, command


@pytest.fixture(autouse=True)
def narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


def help_of(name, in_full):
    return command(name, "--help-all" if in_full else "--help").stdout


def test_each_way_of_asking_prints_its_help():
    assert all(f"\n  {name} " in command("").stdout for name in ("demo", "keygen"))
    assert command("run -h").stdout == command("run --help").stdout == help_of("run", False)
    assert command("run --window x --help-all").stdout == help_of("run", True)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_is_short_and_names_every_option(name):
    short, full = help_of(name, False), "".join(help_of(name, True).split())
    assert len(short.splitlines()) <= 70
    # An example stays on one line, so that it can be pasted.
    assert max(len(line) for line in short.splitlines() if "  onebit-doa" not in line) <= 80
    for key, option in COMMANDS[name].options().items():
        assert re.search(flag_of(key) + r"[\s,]", short + " ")
        assert option.help.replace(" ", "") in full


@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_as_printed_are_understood(name, monkeypatch, tmp_path):
    def without_radio_or_files(arguments, given):
        load_settings(given | {"config": None})
        return 0

    printed = help_of(name, False)
    examples = re.findall(r"^ +onebit-doa (.*)", printed, re.MULTILINE)
    assert len(examples) == len(COMMANDS[name].examples)
    if name not in ("bound", "keygen"):
        monkeypatch.setitem(COMMANDS, name, COMMANDS[name]._replace(action=without_radio_or_files))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "station.toml").touch()
    monkeypatch.setattr("onebit_doa.cli.show_messages", lambda: None)
    assert {run_command(shlex.split(example)) for example in examples} == {0}


def test_every_link_in_the_manual_leads_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            assert not anchor or anchor in anchors(target), (page.name, name, anchor)
