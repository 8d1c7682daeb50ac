"""All that follows from the one declaration of each option."""

import inspect
from dataclasses import dataclass

import numpy as np
import pytest
import yaml

import torchpet
from scripts import options as generated
from torchpet.io.scans import options
from torchpet.io.scans.options import Kind, Options, option, with_options


def defaults(function):
    keywords = list(inspect.signature(function).parameters.values())[1:]
    assert all(p.kind is p.KEYWORD_ONLY for p in keywords)
    return {p.name: p.default for p in keywords}


def test_the_config_and_the_docs_are_current():
    for path, text in generated.files().items():
        assert path.read_text(encoding="utf-8") == text, "Run `python -m scripts.reference`."


def test_the_config_has_the_signatures_keys_and_defaults():
    assert yaml.safe_load(generated.config()) == {"path": None} | defaults(torchpet.read_scan)


def test_an_unknown_keyword_is_a_type_error():
    with pytest.raises(TypeError, match="read_scan.*unexpected keyword argument 'anlges'"):
        torchpet.read_scan("scan.npz", anlges=[0])


def test_one_declaration_adds_an_option_everywhere(monkeypatch):
    @dataclass
    class More(Options):
        gate: str = option(Kind.RAW_LIST, "`auto` or n", "The [gate](events.md) to use", "auto")

    for module in (options, generated):
        monkeypatch.setattr(module, "Options", More)
    reader = with_options(lambda path, **given: More(**given))
    assert defaults(reader)["gate"] == "auto"
    assert "gate (`auto` or n): The gate to use." in reader.__doc__
    config, guide, keys = generated.files().values()
    assert yaml.safe_load(config)["gate"] == "auto"
    assert "| `gate` | `auto` or n | The [gate](events.md) to use |" in guide
    assert "| `data.gate` | `auto` | raw lists |" in keys

    More().require_usable(Kind.LINES)
    More(gate="2").require_usable(Kind.MMR)
    with pytest.raises(torchpet.InputError, match="scan of lines.*Leave out data.gate"):
        More(gate="2").require_usable(Kind.LINES)


@pytest.mark.parametrize("value", [None, 0, "one", np.ones(2)])
def test_an_option_is_checked_as_it_is_declared(value):
    with pytest.raises(torchpet.InputError, match="data.calibration"):
        Options(calibration=value)


@pytest.mark.parametrize("kind", Kind)
def test_every_kind_of_file_can_word_its_refusal(kind):
    with pytest.raises(torchpet.InputError, match="it is an? .*Leave out data"):
        Options(norm="a", crystal_map="b").require_usable(kind)
