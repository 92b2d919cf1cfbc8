"""What a run says while it goes, and its verdict, on runs that are broken on purpose."""

import itertools
import logging
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, cli
from moving_front import advance, case, readings, start

import neural_enkf
from neural_enkf.reports.pictures.maps import Plane
from neural_enkf.reports.verdict import verdict
from neural_enkf.runs import progress
from neural_enkf.runs.cases.config import Config, RunName
from neural_enkf.runs.running import run_experiment

TIMES = np.arange(1, 9) / 20


def headlines(folder, method, seed=0, **changes):
    """Run the moving front with these changes to its case, and return the verdict's headlines as one text."""
    config = Config()
    case_name = config.add(case(check=False, **changes))
    experiment = config.experiment(RunName(case_name, method=method, seed=seed))
    result = run_experiment(experiment, folder / str(seed))
    with result.states:
        return " ".join(finding.headline for finding in verdict(result))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["morphing", "smoother"])
def test_a_sound_run_is_called_sound(tmp_path, method):
    for seed in range(2):
        words = headlines(
            tmp_path, method, seed, observations={"table": readings(TIMES, seed), "withheld": ["G3"]}
        )
        assert words.startswith("Better than no assimilation. The band can be trusted. No sensor stands out")
        assert "did not determine" not in words


@pytest.mark.parametrize("method", ["morphing", "smoother"])
def test_a_sensor_with_a_wrong_zero_is_named(tmp_path, method):
    table = readings(TIMES)
    table.loc[table.name == "G1", "value"] += 0.4
    words = headlines(tmp_path, method, observations={"table": table})
    assert re.findall(r"The sensor (\w+) disagrees", words) == ["G1"]


def test_a_solver_that_ignores_the_analysis_is_no_better(tmp_path):
    def restarting(state, t0, t1, parameters):
        return advance(start(parameters), 0, t1, parameters)

    model = {"start": start, "advance": restarting}
    assert headlines(tmp_path, "morphing", model=model, estimate=[]).startswith("Not clearly better")


def test_a_wrong_model_without_model_error_has_a_band_that_cannot_be_trusted(tmp_path):
    def slowing(state, t0, t1, parameters):
        return advance(state, t0, t1, {"speed": parameters["speed"] * (1 - 2.4 * t0)})

    seen = {"table": readings(TIMES), "withheld": ["G2", "G4"]}
    assert "cannot be trusted" in headlines(
        tmp_path, "es-mda", model={"start": start, "advance": slowing}, observations=seen
    )


def test_many_good_readings_of_one_field_do_not_hide_a_narrow_band_in_another(tmp_path):
    def with_u(state):
        return state.assign(u=state.h - 1)

    model = {"start": lambda given: with_u(start(given)), "advance": lambda *given: with_u(advance(*given))}
    depths = readings(np.arange(1, 17) / 40)
    speeds = depths[depths.name == "G2"].assign(name="U", variable="u", value=lambda rows: rows.value - 0.92)
    seen = {"table": pd.concat([depths, speeds]), "withheld": ["U"]}
    assert "cannot be trusted" in headlines(tmp_path, "morphing", model=model, observations=seen)


def test_a_parameter_that_no_sensor_sees_is_named_and_a_mere_fit_proves_no_band(tmp_path):
    prior = case()["prior"] | {"colour": {"mean": 0, "std": 1}}
    words = headlines(tmp_path, "smoother", prior=prior, estimate=list(prior), members=40)
    assert re.findall(r"did not determine (\w+)", words) == ["colour"]
    assert "not known whether the band can be trusted" in words


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.addresses = []
        self.text = ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_needs_no_network_and_keeps_names_as_text(tmp_path):
    table = readings(TIMES)
    name = "<script>alert('$\\x$')</script>"
    table.loc[table.name == "G1", "value"] += 0.4
    neural_enkf.run(case(observations={"table": table.replace({"name": {"G1": name}})}), output=tmp_path)
    page = Page(tmp_path / "report.html")
    assert f"The sensor {name} disagrees" in page.text and "script" not in page.tags
    assert len(page.addresses) == 3
    assert all(address.startswith("data:image/png") for address in page.addresses)
    assert page.text.index("Verdict") < page.text.index("Their correlations") < page.text.index("Fields")


@pytest.mark.slow
@pytest.mark.parametrize(("method", "calls", "cycles"), [("morphing", 40, 2), ("smoother", 150, 4)])
def test_a_run_that_is_still_going_has_a_report(tmp_path, method, calls, cycles):
    count = itertools.count()
    reports = []

    def reporting(state, t0, t1, parameters):
        if next(count) in (2, calls):
            reports.append(cli("report", tmp_path))
        return advance(state, t0, t1, parameters)

    neural_enkf.run(
        case(model={"start": start, "advance": reporting}, check=False), method=method, output=tmp_path
    )
    assert reports[0].exit_code == 2 and "finished no cycle yet" in reports[0].stderr
    assert f"unfinished, after {cycles} of 4 cycles" in reports[1].stdout
    assert "unfinished" not in Page(tmp_path / "report.html").text and not (tmp_path / "checkpoints").exists()


@pytest.mark.parametrize("name", ["format-1", "release-solver", "release-water"])
def test_a_released_run_has_a_report(tmp_path, name):
    shutil.copytree(ROOT / "tests/data" / name, tmp_path, dirs_exist_ok=True)
    assert cli("report", tmp_path).exit_code == 0 and "img" in Page(tmp_path / "report.html").tags
    assert cli("report", tmp_path / "missing").exit_code == 2


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium: apt-get install chromium")
def test_the_slider_shows_each_time(tmp_path):
    shutil.copytree(ROOT / "tests/data/release-water", tmp_path / "run")
    cli("report", tmp_path / "run")
    move = "<script>slider.value = 0; slider.dispatchEvent(new Event('input'))</script></body>"
    page = tmp_path / "moved.html"
    page.write_text((tmp_path / "run/report.html").read_text().replace("</body>", move))
    options = ["--headless", "--no-sandbox", "--disable-background-networking", f"--user-data-dir={tmp_path}"]
    shown = subprocess.check_output(
        ["chromium", *options, "--dump-dom", page.as_uri()], text=True, timeout=100
    )
    frames = re.findall(r'<img class="frame"[^>]*>', shown)
    is_hidden = [' hidden=""' in frame for frame in frames]
    assert len(frames) > 1
    assert not is_hidden[0] and all(is_hidden[1:])


def test_a_log_has_plain_lines_on_the_members_the_errors_the_estimates_and_the_time(caplog, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", -1)
    with caplog.at_level(logging.INFO):
        states = neural_enkf.run(case(), method="enkf")
        neural_enkf.run(case(), method="es-mda")
    assert re.search(r"pass 2, cycle 3/4: 7 of 16 members done; about [\d.]+ \w+ left", caplog.text)
    error = float(np.sqrt(((states.predicted[1, 0].mean("member") - states.observation[1]) ** 2).mean()))
    (line,) = re.findall(r"cycle 2/4: forecast.*", caplog.text)
    assert (
        f"h at used sensors {error:.3g} " in line
        and f"speed {float(states.speed[1, 1].mean()):.4g} +-" in line
    )


def test_scattered_points_are_filled_but_a_hole_is_not():
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 3000))
    outside_hole = np.hypot(x, y) > 0.3
    mesh = Plane(x[outside_hole], y[outside_hole]).mesh
    ax, bx, cx = mesh.x[mesh.triangles].T
    ay, by, cy = mesh.y[mesh.triangles].T
    area = np.sum((bx - ax) * (cy - ay) - (cx - ax) * (by - ay)) / 2
    assert area == pytest.approx(4 - 0.09 * np.pi, rel=0.03)
