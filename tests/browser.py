"""Drives the console in headless Chromium: `python3 tests/browser.py WATERBEAR [SCREENSHOT_FOLDER]`."""

import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

from selenium import webdriver
from selenium.webdriver.common.by import By

from processes import Client, copy_plant, eventually, running

WIDTHS = {"desktop": 1280, "tablet": 768}
TABS = ["", "/incidents", "/plans", "/network", "/cluster"]
HOSTILE = "<img src=x onerror=alert(1)>"


def start_browser():
    os.environ["SE_OFFLINE"] = "true"
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    for flag in ["headless=new", "no-sandbox", "disable-gpu", "disable-dev-shm-usage", "hide-scrollbars"]:
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1")
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


class Pages:
    def __init__(self, browser, url, screenshots):
        self.browser, self.url, self.screenshots = browser, url, screenshots

    def text(self, selector="main"):
        return self.browser.execute_script("return document.querySelector(arguments[0])?.innerText ?? ''", selector)

    def until(self, words, selector="main"):
        eventually(f"{selector} showed {words!r}", lambda: words in self.text(selector))

    def click(self, words):
        self.until(words, "body")
        self.browser.find_element(By.XPATH, f"//*[self::a or self::button or self::summary][.='{words}']").click()

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)

    def inspect(self, name, path=None):
        """No page is wider than its window, and none has an element that a name has smuggled in."""
        if path is not None:
            self.browser.get(self.url + path)
        assert not self.browser.find_elements(By.CSS_SELECTOR, "img[src=x]"), name
        for screen, width in WIDTHS.items():
            self.resize(width, 500)
            extent = (
                "const { scrollWidth, scrollHeight } = document.documentElement; return [scrollWidth, scrollHeight]"
            )
            taken, height = self.browser.execute_script(extent)
            assert taken <= width, f"{name} is {taken} px wide on a {screen}"
            if self.screenshots:
                self.resize(width, height)
                self.browser.save_screenshot(Path(self.screenshots) / f"{name}-{screen}.png")

    def inspect_tabs(self, state):
        self.inspect(f"{state}-plants", "/")
        for tab in TABS:
            self.inspect(f"{state}-{tab[1:] or 'overview'}", f"/plants/cylinders{tab}")


def see_an_incident_and_approve_its_plan(pages, client):
    pages.browser.get(pages.url)
    pages.click("cylinders")
    pages.until("No incidents so far")
    pages.browser.execute_script("window.unchanged = true")
    client("trigger", "Vertical.CONFIG", "INTERLOCK=FALSE")
    pages.until(f"goal {HOSTILE} is violated", "#incidents")
    pages.until("Plan 1 awaits approval")
    assert pages.browser.execute_script("return window.unchanged"), "the page was loaded again"
    pages.inspect("waiting-overview")
    pages.click("Review")
    pages.until("validator-1: yes")
    pages.inspect("waiting-plan")
    assert not client.status()["contracts"]
    pages.click("Approve")
    pages.until("enacted", "h1")
    pages.until("Controller: yes")
    assert len(client.status()["contracts"]) == 1


def follow_the_fix(pages, client):
    loss = eventually("the loss was stored", lambda: client.status()["incidents"][0]["loss"])
    pages.click("incident 1")
    pages.until(f"{loss['total_s']:.3f}")
    steps = [own.text for own in pages.browser.find_elements(By.CSS_SELECTOR, ".timeline > li > strong")]
    assert steps[-6:] == ["certified", "waiting", "approved", "committed", "enacted", "resolved"], steps
    for drawn in ["path.loss", "path.line.restart"]:
        assert pages.browser.find_element(By.CSS_SELECTOR, drawn).rect["width"] > 1, drawn
    pages.click("Network")
    states = set()
    eventually(
        "the enforcer showed two states", lambda: states.add(pages.text("#enforcers .badge")) or len(states - {""}) > 1
    )


def roll_back_and_reject(pages, client):
    pages.browser.get(f"{pages.url}/plants/cylinders/plans/1")
    pages.click("Roll back")
    pages.browser.find_element(By.NAME, "accept").click()
    time.sleep(2.5)
    assert pages.browser.find_element(By.NAME, "accept").is_selected(), "an update has undone an input"
    pages.inspect("busy-rollback")
    pages.click("Propose the rollback")
    pages.until("Lifts")
    pages.click("Reject")
    pages.until("admin rejected it")
    assert len(client.status()["contracts"]) == 1


def main(waterbear, screenshots=None):
    edits = [('"automatic"', '"manual"\narm = false'), ('"no-collision"', f'"{HOSTILE}"')]
    with (
        tempfile.TemporaryDirectory() as folder,
        running(waterbear, "up", copy_plant("cylinders", folder, *edits), "--data", f"{folder}/data") as up,
        start_browser() as browser,
    ):
        assert up.stdout.readline().startswith("ready")
        link, client = up.stdout.readline().split()[1], Client(waterbear, f"{folder}/data/client.toml")
        pages = Pages(browser, link.split("/login")[0], screenshots)
        pages.inspect("sign-in", "/plants/cylinders")
        assert "waterbear login" in pages.text() and "cylinders" not in pages.text()
        browser.get_log("browser")
        browser.get(link)
        pages.inspect_tabs("empty")
        see_an_incident_and_approve_its_plan(pages, client)
        follow_the_fix(pages, client)
        roll_back_and_reject(pages, client)
        pages.inspect_tabs("busy")
        pages.inspect("busy-incident", "/plants/cylinders/incidents/1")
        assert not (errors := browser.get_log("browser")), errors
        up.kill()
        eventually("the page said that it is stale", lambda: browser.find_element(By.ID, "stale").is_displayed())
    print("a browser signs in, sees an incident appear, and approves its plan")


if __name__ == "__main__":
    main(*sys.argv[1:])
