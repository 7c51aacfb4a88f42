from rich.console import Console

from p2pmatch.cli.output import make_table, print_table


def test_a_piped_table_looks_like_a_terminals(capsys):
    table = ["rank", "id", "what differed"], [["1", "東京", "a\nb"], ["10", "[red]\x1b", ""]]
    Console(width=200, force_terminal=False).print(make_table(*table))
    drawn = [line.rstrip() for line in capsys.readouterr().out.splitlines()]
    print_table(*table)
    assert capsys.readouterr().out.splitlines() == drawn
