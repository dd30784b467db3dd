from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
MAX_FILES = 16
SOURCES = {".py", ".js", ".css", ".html", ".jinja", ".lua"}


def test_no_folder_of_code_holds_more_than_16_files():
    folders = Counter(
        str(path.parent.relative_to(ROOT))
        for top in ("app", "benchmarks", "tests")
        for path in (ROOT / top).rglob("*")
        if path.suffix in SOURCES and "node_modules" not in path.parts
    )
    assert {folder: count for folder, count in folders.items() if count > MAX_FILES} == {}
