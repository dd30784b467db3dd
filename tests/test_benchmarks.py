import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
ONE_DECISION = """
import big_site
from support import rig, workplaces
with rig.fresh(workplaces.START_S) as stores:
    workplaces.add(stores, big_site.SITE, 20)
    big_site.decision_s(stores, "lyapunov", 1)
    print(stores.sql("SELECT count(*) FROM sessions"))
"""
ABLATIONS = """
import pkgutil
for mechanisms in ablation.WITHOUT.values():
    for changes in mechanisms.values():
        for target in changes:
            pkgutil.resolve_name(target)
"""


@pytest.mark.slow
def test_the_benchmarks_rig_still_fits_the_service():
    command = [sys.executable, "-B", "-c", ONE_DECISION]
    done = subprocess.run(command, cwd=BENCHMARKS, capture_output=True, text=True, check=False)
    assert done.stdout.split()[-1:] == ["20"], done.stderr


@pytest.mark.slow
def test_every_benchmark_imports_and_each_ablation_names_something_that_exists():
    scripts = ", ".join(path.stem for path in BENCHMARKS.glob("*.py"))
    command = [sys.executable, "-B", "-c", f"import {scripts}{ABLATIONS}"]
    done = subprocess.run(command, cwd=BENCHMARKS, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
