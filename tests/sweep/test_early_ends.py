"""Typer takes any EOFError for a user who has left a prompt, and says only "Aborted!"."""

import pickle

import pytest


@pytest.mark.parametrize(
    ("function", "words"),
    [
        ("sweep.cli.solving.solve_one", ["solve", "builtin:hs6"]),
        ("sweep.cli.listing.write_starter", ["init"]),
        ("sweep.cli.ampl.solve_for_ampl", ["model", "-AMPL"]),
    ],
)
def test_data_that_ends_too_soon_is_an_error_with_a_place(function, words, cli, monkeypatch):
    def unpack(*_):
        pickle.loads(b"")

    monkeypatch.setattr(function, unpack)
    result = cli(*words)
    assert result.code == 1
    assert result.err.startswith(
        "Error: a file or stream ended too soon (Ran out of input), "
        f"as unpack read it in {__file__}, line "
    )
