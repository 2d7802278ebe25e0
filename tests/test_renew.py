"""The one command that renews the manual's measured tables."""

import os
import re
import shlex

import pytest

from experiments import renew

INTERNALS = renew.ROOT / "docs" / "internals"


def page_with(*commands):
    return "Before.\n\n```sh\n" + "".join(f"python {each}\n" for each in commands) + "```\n\n| old |\n\nAfter.\n"


def test_every_table_of_figures_stands_under_the_scripts_that_print_it():
    for page in INTERNALS.glob("*.md"):
        assert not re.search(r"\|--:", renew.MEASURED.sub("", page.read_text(encoding="utf-8"))), page.name
    scripts = [shlex.split(line)[1] for table in renew.tables_in(INTERNALS) for line in table.commands.splitlines()]
    assert len(scripts) > 15 and all((renew.ROOT / script).is_file() for script in scripts)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="pinning needs Linux")
def test_tables_are_replaced_and_one_that_fails_is_kept(tmp_path):
    script = tmp_path / "rows.py"
    script.write_text("import sys; print('A remark.', '| a |', '|--:|', f'| {sys.argv[1]} |', sep='\\n')")
    good, bad, cores = page_with(f"{script} 1", f"{script} DIR"), page_with("-c pass"), os.sched_getaffinity(0)
    (page := tmp_path / "page.md").write_text(good + bad)
    assert renew.renew(renew.tables_in(tmp_path), "folder") == [renew.Table(page, "python -c pass\n")]
    assert page.read_text() == good.replace("| old |", "| a |\n|--:|\n| 1 |\n| folder |") + bad
    assert os.sched_getaffinity(0) == cores
