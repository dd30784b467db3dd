import subprocess
import sys
from pathlib import Path

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
ONE_DECISION = """
import big_site, rig, workplaces
with rig.fresh(workplaces.START_S) as stores:
    workplaces.add(stores, big_site.SITE, 20)
    big_site.decision_s(stores, "lyapunov", 1)
    print(stores.sql("SELECT count(*) FROM sessions"))
"""


def test_the_benchmarks_rig_still_fits_the_service():
    command = [sys.executable, "-B", "-c", ONE_DECISION]
    done = subprocess.run(command, cwd=BENCHMARKS, capture_output=True, text=True, check=False)
    assert done.stdout.split()[-1:] == ["20"], done.stderr
