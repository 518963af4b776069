"""What a new user reads, and the mistakes that they make first."""

import json

import click
import pytest
from click.testing import CliRunner

from prema.cli.main import prema as command_line

CONTEXT = click.Context(command_line)


def test_no_summary_is_cut_off_at_80_columns():
    listed = CliRunner().invoke(command_line, ["--help"], terminal_width=78).output.partition("Commands:")[2]
    assert "paper" in listed
    assert "..." not in listed


@pytest.mark.parametrize("name", command_line.list_commands(CONTEXT))
def test_every_option_is_explained_in_words(name):
    for option in command_line.get_command(CONTEXT, name).params:
        if isinstance(option, click.Option) and not option.hidden:
            assert option.help[0].isalpha(), option.name
    assert "<=x" not in CliRunner().invoke(command_line, [name, "--help"]).output


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("simulat trace.csv", "Did you mean 'simulate'?"),
        ("simulate trace.csv --policy fcfs,prema", "`prema compare` takes several"),
        ("simulate trace.csv --npus 0", "'--npus': give a whole number from 1 to 4,096, not '0'"),
        ("models --batch 1.5", "'--batch': give a whole number from 1 up, not '1.5'"),
    ],
)
def test_a_slip_gets_advice(prema, arguments, advice):
    assert advice in prema(*arguments.split(), exit_code=2).stderr


def test_a_trace_named_json_holds_json_and_a_run_folder_is_a_trace(prema, tmp_path):
    prema("generate", "--out", "trace.json", "--requests", 20)
    assert len([json.loads(line) for line in (tmp_path / "trace.json").read_text().splitlines()]) == 20
    first = json.loads(prema("simulate", "trace.json", "--out", "first", "--json").stdout)
    assert json.loads(prema("simulate", "first", "--json").stdout)["overall"] == first["overall"]
