"""The replay in a browser, and the layout that it shares with the env's picture."""

import itertools

import numpy as np
import pytest
from builders import BROWSER, FAULTS, GAS, battery, chain, changed, shed_and_dark, unit

from experiments.report.figures import frequency_figure, timeline_figure
from experiments.report.plans import write_report
from experiments.results import Result
from restore_env import (
    Action,
    InputError,
    Position,
    RestorationEnv,
    import_case,
    load_case,
    replay,
    save_case,
)
from restore_env.compiled import bus_positions

ODD = "</script><b>x"


@pytest.fixture(scope="module")
def results():
    loads = [(ODD, 2, 4), ("big", 3, 25)]
    starter = unit(f"{ODD}G", 3, black_start=True)
    band = {"voltage_min_pu": 0.9, "voltage_max_pu": 1.1, "operators": 2}
    case = chain(3, loads, [starter], name=ODD, storage=[battery(2, name=ODD)], max_steps=4, **band)
    calm = [Action(line="1-2", load=ODD, storage=ODD, storage_mw={ODD: 2}), Action(line="2-3")]
    return [Result(name, case, replay(case, x)) for name, x in ((ODD, calm), ("rash", [Action(), Action(load="big")]))]


@pytest.fixture(scope="module")
def opened(results, tmp_path_factory):
    if not BROWSER:
        pytest.skip("the replay was not tested in a browser: install chromium, or set CHROMIUM to its path")
    from playwright.sync_api import sync_playwright

    path, complaints = write_report(tmp_path_factory.mktemp("report"), ODD, results), []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=BROWSER)
        page = browser.new_page()
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("request", lambda x: x.url.startswith("data:") or x.is_navigation_request() or complaints.append(x.url))
        yield page, path, complaints
        browser.close()


@pytest.fixture
def page(opened):
    page, path, complaints = opened
    page.goto(path.as_uri())
    page.wait_for_selector("[data-ready]")
    yield page
    assert not complaints


def show(page, folder, *results):
    page.goto(write_report(folder, "plans", results).as_uri())
    page.wait_for_selector("[data-ready]")


def picture(page, name=".grid"):
    return page.eval_on_selector(name, "canvas => canvas.toDataURL()")


def test_the_slider_the_keys_and_play_change_what_is_drawn(page):
    first = picture(page), picture(page, ".trace")
    page.fill("#time", "1")
    second = picture(page), picture(page, ".trace")
    assert first[0] != second[0] and first[1] != second[1]
    page.keyboard.press("ArrowLeft")
    assert (page.inner_text("#clock"), picture(page)) == ("minute 0", first[0])
    page.keyboard.press("ArrowRight")
    assert (page.inner_text("#clock"), picture(page)) == ("minute 2", second[0])
    page.click("#play")
    page.wait_for_function("document.getElementById('clock').textContent === 'minute 8'")


def test_colour_zoom_and_pan(page):
    page.fill("#time", "1")
    pictures = [picture(page)]
    page.click("[data-zoom='1.5']")
    pictures.append(picture(page))
    page.drag_and_drop(".grid", ".grid", source_position={"x": 90, "y": 90}, target_position={"x": 150, "y": 99})
    pictures.append(picture(page))
    page.click("[data-zoom='0']")
    assert picture(page) == pictures[0]
    page.select_option("#colour", "voltage")
    assert len({*pictures, picture(page)}) == 4


def test_two_plans_show_their_own_figures_and_an_insecure_step_says_why(page, results):
    page.fill("#time", "2")
    calm, rash = page.locator(".pane").all()
    tied, failed = (result.plan.steps[1].outcome for result in results)
    assert "Step 2: secure\n4.0 of 29.0 MW" in calm.inner_text()
    assert f"{tied.dispatch_mw['G1']:.1f} MW" in calm.locator(".units").inner_text()
    assert f"{tied.charge_mwh[ODD]:.1f} MWh, +2.00 MW" in calm.locator(".batteries").inner_text()
    assert "load big (nadir)" in calm.locator(".waiting").inner_text()
    assert f"nadir of {failed.nadir_hz:.3f} Hz is past the limit of -1" in rash.locator(".verdict").inner_text()
    assert ["insecure" in pane.get_attribute("class") for pane in (calm, rash)] == [False, True]
    page.uncheck("#pair")
    assert not rash.is_visible()


def test_names_stay_text_and_the_page_fits_a_phone(page):
    page.fill("#time", "1")
    assert f"Pick up {ODD}" in page.inner_text(".switching")
    assert ODD in page.inner_text(".key") and ODD in page.inner_text("h1")
    assert page.locator("b").count() == 0
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.parametrize("name", ["ieee9", "ieee39", "rts73", "ieee118"])
def test_buses_stand_apart_and_neighbours_near(name):
    case = load_case(name)
    places = dict(zip(case.buses, bus_positions(case), strict=True))
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(places.values(), 2)) > 0.3
    assert max(np.linalg.norm(places[x.from_bus] - places[x.to_bus]) for x in case.lines) < 3.5


def test_the_envs_picture_of_39_buses_has_no_labels_that_overlap(monkeypatch):
    from restore_env.envs import render

    boxes, label = [], render._label

    def watched(axes, state):
        label(axes, state)
        boxes.extend(text.get_window_extent() for text in axes.texts)

    monkeypatch.setattr(render, "_label", watched)
    RestorationEnv("ieee39", render_mode="rgb_array").render()
    assert len(boxes) == 39
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_coordinates_come_from_substations_are_stored_and_are_followed(tmp_path):
    assert import_case(FAULTS / "substation_v34.raw").case.coordinates == ()
    placed = changed(tmp_path, FAULTS / "substation_v34.raw", "'YARD',0.0,0.0", "'YARD',30.5,-97.25")
    assert import_case(placed).case.coordinates == (Position(bus="2", x=-97.25, y=30.5),)
    case = chain(4, coordinates=[{"bus": 1, "x": 0, "y": 0}, {"bus": 3, "x": 0, "y": 20}, {"bus": 4, "x": 10, "y": 20}])
    save_case(case, tmp_path / "c.toml")
    places = bus_positions(load_case(tmp_path / "c.toml"))
    np.testing.assert_allclose(places - places[0], [[0, 0], [0, 1], [0, 2], [1, 2]], atol=0.01)
    with pytest.raises(InputError, match="coordinates, entry 1"):
        case.replace(coordinates=[{"bus": 9, "x": 0, "y": 0}])


def test_the_replay_shows_a_trip_its_shed_blocks_and_a_dark_island(opened, tmp_path):
    page, _, complaints = opened
    show(page, tmp_path, Result("plan", *shed_and_dark()))
    seen = []
    for step in "234":
        page.fill("#time", step)
        seen.append((page.inner_text(".verdict"), page.inner_text(".exposure"), picture(page), picture(page, ".trace")))
    assert "are shed (B)" in seen[1][0]
    assert "goes dark" in seen[2][0] and "G1 is live again at 14 min" in seen[2][0]
    assert ["survives" in exposure for _, exposure, *_ in seen] == [True, True, False]
    assert len({grid for *_, grid, _ in seen}) == len({trace for *_, trace in seen}) == 3
    assert not complaints


def test_after_going_back_the_plan_that_is_named_is_the_one_that_plays(page):
    page.uncheck("#pair")
    page.locator(".plan").first.select_option(index=1)
    page.fill("#time", "1")
    page.click("text=The switching order, to print")
    page.go_back()
    page.wait_for_selector("[data-ready]")
    page.keyboard.press("ArrowRight")
    assert page.locator(".plan").first.input_value().startswith("rash")
    assert page.locator(".verdict").first.inner_text().startswith("Step 2: INSECURE")
    page.locator(".plan").first.evaluate("choice => { choice.selectedIndex = 0; }")  # as a browser does, with no event
    page.keyboard.press("ArrowRight")
    assert "4.0 of 29.0 MW" in page.locator(".verdict").first.inner_text()


def test_no_island_and_no_order_is_hidden_in_its_box(opened, tmp_path):
    """G1's island has two units, so it alone survives a trip."""
    page, _, complaints = opened
    units = [
        unit("G1b", 1, black_start=True, governor=GAS),
        *(unit(f"G{bus}", bus, black_start=True) for bus in (3, 5)),
    ]
    loads = [(f"L{bus}", bus, 1) for bus in (1, 3, 5)]
    case = chain(5, loads, units, operators=3, max_steps=2, black_start={"governor": GAS})
    orders = Action(line="1-2", load=["L1", "L3", "L5"], generator=["G1", "G3", "G5"])
    show(page, tmp_path, Result("plan", case, replay(case, [orders])))
    page.fill("#time", "1")
    exposed = page.locator(".exposure li").all_inner_texts()
    assert [(x.split(",")[0], x.split(": ")[1]) for x in exposed] == [
        ("island G3", "blackout"),
        ("island G5", "blackout"),
        ("island G1", "survives"),
    ]
    assert page.locator(".switching li").count() == 5
    for width in (1366, 390):
        page.set_viewport_size({"width": width, "height": 800})
        cut = "boxes => boxes.filter((box) => box.scrollHeight > box.clientHeight).length"
        assert page.eval_on_selector_all(".facts ul, .facts p", cut) == 0
    assert not complaints


def test_a_dark_grid_is_neither_secure_nor_at_rest(opened, tmp_path):
    page, _, complaints = opened
    show(page, tmp_path, Result("plan", *shed_and_dark()))
    said = []
    for step in "458":
        page.fill("#time", step)
        said.append((page.inner_text(".verdict").splitlines()[0], page.inner_text(".frequency")))
    assert said == [
        ("Step 4: BLACKOUT", "The frequency is then lost"),
        ("Step 5: dark", "None, as nothing is live"),
        ("Step 8: secure", "At rest"),
    ]
    summary = dict(zip(*(page.locator("table").first.locator(x).all_inner_texts() for x in ("th", "td")), strict=True))
    assert float(summary["worst nadir Hz without trips"]) > -1 and summary["worst nadir Hz of a trip"] == "blackout"
    assert not complaints


def test_a_plan_that_ends_in_a_blackout_or_leaves_load_unreached_says_so(opened, tmp_path):
    page, _, complaints = opened
    case = chain(2, [("A", 1, 1), ("far", 2, 30)], lines=[])
    show(page, tmp_path, *(Result("x", case, replay(case, [Action(load="A")], trip_hz=hz)) for hz in (None, -1e-3)))
    page.fill("#time", "1")
    done, collapsed = page.locator(".verdict").all_inner_texts()
    assert "ends completed but for 30 MW that no line reaches" in done
    assert collapsed.startswith("Step 1: BLACKOUT. The plan ends collapsed") and "0.0 of 31.0 MW served" in collapsed
    assert not complaints


def test_the_figures_put_a_trip_at_the_minute_of_its_step():
    result = Result("plan", *shed_and_dark())
    for draw in (frequency_figure, timeline_figure):
        marks = [x for x in draw([result]).axes[0].lines if x.get_marker() in ("X", "v")]
        assert sorted(minute for mark in marks for minute in mark.get_xdata()) == [6, 8]
