import torchpet
from scripts import reference


def test_the_reference_page_is_current():
    written = reference.PAGE.read_text(encoding="utf-8")
    assert written == reference.page(), "Run `python -m scripts.reference`."


def test_a_new_name_appears_with_its_methods(monkeypatch):
    class Novel:
        """Does something new."""

        __module__ = "torchpet.novelties.novel"

        def act(self, times: int = 2) -> None:
            """Act on ``times``."""

    monkeypatch.setitem(vars(torchpet), "Novel", Novel)
    monkeypatch.setattr(torchpet, "__all__", [*torchpet.__all__, "Novel"])
    section = reference.page().partition("## Novelties")[2]
    assert all(text in section for text in ("something new", "act(times: int = 2)", "on `times`"))
