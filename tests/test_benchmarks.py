import subprocess
import sys
from pathlib import Path

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def test_the_benchmarks_rig_still_fits_the_service():
    """One script stands for those that share its rig. Its figures are not judged."""
    command = [sys.executable, BENCHMARKS / "big_site.py", "200"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "| A live tick, 200 cars |" in done.stdout
