import os
from pathlib import Path

ROOT = Path(__file__).parents[1]
MAX_FILES = 16
SOURCES = {".py", ".js", ".css", ".html", ".jinja", ".lua"}


def test_no_folder_of_code_holds_more_than_16_files():
    folders = {}
    for top in ("app", "benchmarks", "tests"):
        for folder, children, names in os.walk(ROOT / top):
            children[:] = [name for name in children if name != "node_modules"]
            folders[folder] = sum(Path(name).suffix in SOURCES for name in names)
    assert {folder: count for folder, count in folders.items() if count > MAX_FILES} == {}
