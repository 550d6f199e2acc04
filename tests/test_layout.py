"""Rules of the package's shape that import-linter cannot hold."""

import re
from collections import Counter

from support import ROOT

PACKAGE = ROOT / "src/airfc_lightning"
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): path.read_text(encoding="utf-8")
    for path in PACKAGE.rglob("*.py")
}


def test_no_two_files_share_a_name():
    names = Counter(name.rpartition("/")[2] for name in SOURCES)
    assert [name for name, count in names.items() if count > 1] == ["__init__.py"]


def test_only_compat_guesses_from_a_mediums_methods():
    guess = re.compile(r"is (not )?\w*(Medium|Surface|Solver)\.\w+")
    assert [name for name, text in SOURCES.items() if guess.search(text)] == []
