"""The page as Chromium lays it out."""

import os
import re
import shutil

import pytest
from matplotlib.figure import Figure
from selenium import webdriver
from selenium.webdriver.common.by import By
from support import json_lines, rpstream
from testbed.archive_results import sparse_search

from rpstream.io.results.trigger_file import trigger_writer
from rpstream.report.page import write_report

FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
)


@pytest.fixture
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("it needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in [*FLAGS.split(), "host-resolver-rules=MAP * ~NOTFOUND", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


def test_the_page_opens_with_the_candidates_and_fits_a_phone(browser, heavy_file, tmp_path):
    simulation = "--simulate", 40, "--ifo", "H1", "--ifo", "L1", "--inject", "30,36,29,15", "--max-far", 0.05
    result = rpstream("replay", *simulation, "--factors", heavy_file, "-o", tmp_path / "t.h5", "--json")
    best = max(json_lines(result.stdout, "candidate"), key=lambda one: one["statistic"])
    (folder := tmp_path / "alerts" / best["id"]).mkdir(parents=True)
    Figure((2, 1)).savefig(folder / "bayestar.png", dpi=100)
    rpstream("report", tmp_path / "t.h5", "--alerts", folder.parent, "-o", page := tmp_path / "r.html")
    browser.get(page.as_uri())
    assert browser.find_element(By.TAG_NAME, "h2").text == "Candidates"
    row = browser.find_element(By.CSS_SELECTOR, "tbody tr").text
    assert all(re.search(part, row) for part in (r"2024-05-17 16:53:3\d", r"1 in [\d.,]+ \w+", "BBH >99%", r"L1.* ms"))
    assert "against the background" in browser.find_element(By.TAG_NAME, "figcaption").text
    assert browser.find_element(By.TAG_NAME, "img").get_property("naturalWidth") == 200
    for width in 1300, 400:
        browser.set_window_size(width, 900)
        assert browser.execute_script("return document.documentElement.scrollWidth <= window.innerWidth")
        assert all(250 < svg.size["width"] < width for svg in browser.find_elements(By.CSS_SELECTOR, "figure > svg"))
    assert browser.get_log("browser") == []


def test_no_column_is_cut_off_on_a_laptop(browser, heavy, tmp_path):
    with trigger_writer(tmp_path / "t.h5", heavy) as writer:
        for message in sparse_search(30):
            writer.add(message)
    write_report([tmp_path / "t.h5"], page := tmp_path / "r.html")
    browser.set_window_size(1200, 900)
    browser.get(page.as_uri())
    hidden = "return [...document.querySelectorAll('.table')].map(one => one.scrollWidth - one.clientWidth)"
    assert set(browser.execute_script(hidden)) == {0}
