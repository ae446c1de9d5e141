"""The two levels of help."""

import re
import shlex

import pytest

from vsi_fenicsx import cli

COMMANDS = cli._parser()._subparsers._group_actions[0].choices


def shown(capsys, *arguments):
    with pytest.raises(SystemExit, match="0"):
        cli.main(arguments)
    return capsys.readouterr().out


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_opens_with_examples_that_parse(command, capsys):
    text = shown(capsys, *command.split(), "--help")
    examples = re.findall(r"^  vsi (.+?)(?:  .*)?$", text.partition("usage:")[0], re.M)
    assert examples and len(text.splitlines()) < 70 and "--help-all" in text
    assert all(cli._parser().parse_args(shlex.split(example)).run for example in examples)


def test_expert_flags_wait_for_help_all(capsys):
    text = shown(capsys, "identify", "-h")
    assert ".vtkhdf" in text and "--mask" in text and "--test-intervals" not in text
    for name, parser in COMMANDS.items():
        text = shown(capsys, name, "--help-all")
        assert all(flag in text for flag in parser._option_string_actions)
