import click

from pgrl_mm.reporting.terminal import command, render, styled, table

LONG = "word " * 30
PARTS = [
    styled("Title"),
    LONG,
    table(["Class", "Share"], [["[red]a\x1b[2J", "5.0%"], [":cat:", "100.0%"]]),
    command("Next:", LONG),
]


def test_outside_a_terminal_nothing_is_coloured_or_wrapped_and_names_stay_text():
    assert render(*PARTS).splitlines() == [
        "Title",
        LONG.strip(),
        "  Class           Share",
        "  [red]a\\x1b[2J    5.0%",
        "  :cat:          100.0%",
        f"Next: {LONG.strip()}",
    ]


def test_a_terminal_gets_colour_and_its_width_but_a_command_stays_whole(monkeypatch):
    for name, value in {"FORCE_COLOR": "1", "COLUMNS": "80", "TERM": "xterm"}.items():
        monkeypatch.setenv(name, value)
    *lines, last = click.unstyle(text := render(*PARTS)).splitlines()
    assert "\x1b[1mTitle" in text and max(map(len, lines)) <= 80 and last.strip() == f"Next: {LONG.strip()}"
    assert "\x1b" not in render(*PARTS, plain=True)
