import pytest
from hypothesis import given
from hypothesis import strategies as st

from lshdask.errors import printable
from lshdask.results.excerpts import excerpts, for_terminal

PREAMBLE = "This program is free software, and comes with no warranty at all. " * 2000


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("a red fox", "a grey fox", ("a «red» fox", "a «grey» fox")),
        ("a fox", "a sly old fox", ("a fox", "a «sly old »fox")),
        ("a red hen ran", "a sly fox ran", ("a «red hen» ran", "a «sly fox» ran")),
        ("end.", "end. ", ("end.", "end.« »")),
        ("今日は晴れです", "今日は雨です", ("今日は«晴れ»です", "今日は«雨»です")),
        ("cat", "kitten", ("cat", "kitten")),
        ("the same", "the same", ("the same", "the same")),
        ("", "word", ("", "word")),
        ("go \x1b[2J", "go \u202e[2J", ("go «\\x1b»[2J", "go «\\u202e»[2J")),
    ],
)
def test_what_differs_is_marked(first, second, expected):
    assert for_terminal(first, second) == expected


def test_a_difference_deep_in_two_long_texts_is_shown():
    first, second = for_terminal(f"{PREAMBLE}Part 7. {PREAMBLE}", f"{PREAMBLE}Part 8. {PREAMBLE}")
    assert "Part «7». This" in first
    assert second == first.replace("7", "8")
    assert first[0] == first[-1] == "…"
    assert len(first) < 80


def test_words_that_an_insertion_pushes_out_of_sight_are_not_marked():
    text = " ".join(f"word{i}" for i in range(100))
    first, second = for_terminal(text, "A new opening: " + text)
    assert "«" not in first
    assert second.startswith("«A new opening: »word0")


@given(st.text("ab .\n"), st.text(), st.text(), st.integers(3, 30))
def test_texts_that_differ_never_look_alike_and_are_safe(shared, first_end, second_end, width):
    first, second = shared + first_end, shared + second_end
    shown = ["".join(piece.text for piece in side) for side in excerpts(first, second, width)]
    assert (shown[0] == shown[1]) == (first == second)
    assert [printable(text) for text in shown] == shown
    if max(len(first), len(second)) <= width:
        assert shown == [printable(first), printable(second)]
