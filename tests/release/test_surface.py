"""Every released name, argument, command and option is still there. One leaves surface.json only by the changelog."""

import inspect
import json
from dataclasses import fields
from functools import reduce
from pathlib import Path

import pytest
import typer

import ko_jax as ko
from ko_jax.cli.commands import app
from ko_jax.data.spec import DataSpec

SURFACE = json.loads(Path(__file__).with_name("surface.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", SURFACE["signatures"])
def test_a_function_takes_its_released_arguments_in_order_and_with_their_defaults(name):
    function, released = reduce(getattr, name.split("."), ko), SURFACE["signatures"][name]
    now = [p for p in inspect.signature(function).parameters.values() if p.name != "self" and p.kind != p.VAR_KEYWORD]
    written = [str(p.replace(annotation=p.empty)) for p in now]
    positional = [each for each in released if not each.startswith("*, ")]
    assert written[: len(positional)] == positional
    assert {each.removeprefix("*, ") for each in released} <= set(written)
    required = {p.name for p in now if p.default is p.empty}
    assert required <= {each.removeprefix("*, ") for each in released}


def test_the_data_arguments_are_all_taken():
    assert set(SURFACE["data_arguments"]) <= {field.name for field in fields(DataSpec)}


@pytest.mark.parametrize("name", SURFACE["commands"])
def test_a_command_has_its_released_options(name):
    command = typer.main.get_command(app).commands[name]
    assert set(SURFACE["commands"][name]) <= {flag for p in command.params for flag in p.opts + p.secondary_opts}


def test_the_released_names_are_all_there():
    assert [name for name in SURFACE["names"] if reduce(getattr, name.split("."), ko) is None] == []


@pytest.mark.parametrize("kind", SURFACE["attributes"])
def test_a_result_has_its_released_attributes(kind):
    result = ko.load(Path(__file__).with_name("saved") / f"format_2_{kind}.kojax")
    assert [name for name in SURFACE["attributes"][kind] if not hasattr(result, name)] == []
