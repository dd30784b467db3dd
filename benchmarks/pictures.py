"""Remake the manual's pictures from the demo's generated workplace.

python benchmarks/pictures.py [--port PORT]

It needs Chromium on PATH, and takes as long as the demo needs to reach its second morning.
"""

import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx
from playwright.sync_api import Browser, sync_playwright

DOCS = Path(__file__).parents[1] / "docs"


@contextmanager
def demo() -> Iterator[tuple[str, str]]:
    """Run the demo until its clock is at real speed, and give its address and key."""
    command = [sys.executable, "-m", "app", "demo", *sys.argv[1:]]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            line = next((line for line in process.stdout or () if line.startswith("Console:")), "")
            if not line:
                sys.exit("The demo ended before its second morning.")
            url, key = line.split()[-1].split("/#key=")
            yield url, key
        finally:
            process.terminate()


def overview(browser: Browser, url: str, key: str) -> None:
    page = browser.new_page(viewport={"width": 1366, "height": 900}, reduced_motion="reduce")
    page.goto(f"{url}/?page=overview#key={key}")
    page.wait_for_selector(".car")
    page.wait_for_selector("#saving .answer:not(:empty)")
    page.screenshot(path=DOCS / "console.png")


def drivers_page(browser: Browser, url: str, key: str) -> None:
    """Picture the page of a car that waits, or else of the one that is ready last."""
    headers = {"Authorization": f"Bearer {key}"}
    with httpx.Client(base_url=url, headers=headers, trust_env=False) as http:
        cars = http.get("/sessions").raise_for_status().json()["sessions"]
        car = max(cars, key=lambda car: (bool(car["planned_start"]), car["planned_end"] or ""))
        made = http.post("/driver-links", json={"charger_ids": [car["charger_id"]]})
    page = browser.new_page(viewport={"width": 390, "height": 760}, locale="en-GB")
    page.goto(made.raise_for_status().json()["links"][0]["url"])
    page.wait_for_selector("#state:not(:empty)")
    page.screenshot(path=DOCS / "drive.png", full_page=True)


def main() -> None:
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        sys.exit("Chromium is not on PATH.")
    with demo() as (url, key), sync_playwright() as playwright:
        quiet = ["--disable-gpu", "--disable-background-networking"]
        browser = playwright.chromium.launch(executable_path=program, args=quiet)
        overview(browser, url, key)
        drivers_page(browser, url, key)
        browser.close()


if __name__ == "__main__":
    main()
