"""The page in Chromium. Each tab fails on a script error, a dialog or an outside request."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from p2pmatch.debug.model import Disagreement, LinkView, NetworkView, PeerView
from tests.console.browsing import expect, tab
from tests.console.graphs import MARKUP, RELAY, relay, write_relays
from tests.console.running import console
from tests.fleet import Fleet

VIEWS = {
    "Network": "No graph yet",
    "Metrics": "No runs yet",
    "Query": "No graph yet",
    "Match": "No query has run",
    "Beliefs": "No query has run",
    "Why not?": "No query has run",
    "Trace": "No trace is open",
    "Discover": "No graph yet",
    "Learn": "No graph yet",
    "Like": "No graph yet",
    "Centrality": "No graph yet",
    "Experiments": "No scenario was given",
}
SCENARIO = """
version = 1
fleet.peers = ["north", "south"]
data.nodes = 500
query = [{ name = "calm", expect = { status = "proven", recall = 1 } }]
event = [{ at = 0, shape = ["north", "south"], latency = "5ms" }]
"""


@pytest.fixture(scope="module")
def local_console(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    with console(folder, "--data", write_relays(folder / "data", range(12))) as running:
        yield running


@pytest.fixture
def local(browser, local_console):
    with tab(browser, local_console.url) as opened:
        yield opened
        expect(opened.page.locator("main img")).to_have_count(0)


def tooltips(place):
    return "\n".join(place.locator("svg title").all_text_contents())


def test_matches_from_real_peers_and_the_death_of_one(browser, tmp_path):
    shards = {f"p{n}": write_relays(tmp_path / f"p{n}", range(n, 9, 3)) for n in range(3)}
    with Fleet(tmp_path) as fleet:
        with ThreadPoolExecutor() as beside_playwright:
            beside_playwright.submit(fleet.start, shards).result()
        flags = "--join", fleet.address, *fleet.key_flags, "--patience", 5
        with console(tmp_path, *flags) as running, tab(browser, running.url) as ui:
            expect(ui.rows("Peers").filter(has_text="alive")).to_have_count(3)
            expect(ui.rows("Links").first).to_contain_text("B/s")

            ui.query(RELAY, k=4)
            expect(ui.card("Matches")).to_contain_text("proven")
            costs = ui.rows("Matches").locator("td:nth-child(2)")
            expect(costs).to_have_text(["0.000", "0.010", "0.020", "0.030"])
            expect(ui.card("Costs").locator("path.series")).to_have_count(3)
            ui.rows("Matches").nth(2).click()
            expect(ui.card("Match 3").locator(".key")).to_have_text(["p2"])
            ui.open("Trace")
            expect(ui.view.locator("svg text.strong")).to_contain_text(["p0", "p1", "p2"])

            # The console came in through this one.
            fleet.peers["p0"].stop(signal.SIGKILL)
            ui.query(RELAY, k=4)
            ui.shows("Missing, so not searched: p0")
            expect(costs).to_have_text(["0.010", "0.020", "0.040", "0.050"])
            ui.open("Network")
            expect(ui.rows("Suspicions").last).to_contain_text("p0suspect")
            expect(ui.rows("Peers").filter(has_text="alive")).to_have_count(2)
            expect(ui.page.locator("#source")).to_contain_text("2 of 3 alive")
            ui.open("Metrics")
            expect(ui.rows("Runs")).to_contain_text(["peers missing", "proven"])
            expect(ui.card("Bytes against query size").locator("circle")).to_have_count(2)


def test_empty_views_then_experiments_then_a_console_that_has_ended(browser, tmp_path):
    with console(tmp_path, "--patience", 3) as running, tab(browser, running.url) as ui:
        expect(ui.page.get_by_role("navigation").get_by_role("link")).to_have_text(list(VIEWS))
        for title, words in VIEWS.items():
            ui.open(title)
            ui.shows(words)

        ui.fill(nodes=10)
        ui.press("Start")
        ui.shows("the copies take 120 nodes")
        ui.fill(nodes=1000, peers=2, noise=0)
        ui.press("Start")
        ui.press("Search for pattern-1")
        scores = ui.rows("Precision and recall")
        expect(scores).to_contain_text(["none100%100%"])
        ui.fill(a="p1", b="", to="cut")
        ui.press("Apply")
        expect(ui.rows("Links")).to_have_count(2)
        ui.press("Search for pattern-1")
        expect(scores).to_contain_text(["peers missing", "proven"])
        assert running.api("state")["lab"]["trials"][0]["recall"] < 0.5
        ui.rows("Links").first.get_by_role("button").click()
        expect(ui.rows("Links")).to_have_count(1)
        ui.rows("Peers").last.get_by_role("button", name="Crash").click()
        expect(ui.rows("Peers").last).to_contain_text("crashed")

        running.process.terminate()
        running.process.wait(60)
        expect(ui.page.locator("#alarm")).to_contain_text("The console does not answer")


def test_a_scenario_plays_and_its_peers_stay(browser, tmp_path):
    (tmp_path / "calm.toml").write_text(SCENARIO)
    with console(tmp_path, "--scenario", tmp_path) as running, tab(browser, running.url) as ui:
        expect(ui.card("The script")).to_contain_text("passed")
        expect(ui.rows("Links")).to_contain_text(["north – southchanged"])
        ui.open("Network")
        expect(ui.rows("Peers")).to_contain_text(["northalive", "southalive"])
        ui.open("Experiments")
        ui.press("End the experiment")
        expect(ui.rows("Or play a scenario")).to_contain_text(["calm"])


def test_a_pattern_is_built_loaded_and_cut_from_data(local, tmp_path):
    local.open("Query")
    text, drawing = local.view.get_by_label("Pattern", exact=True), local.card("Drawing")
    local.fill(pattern="(a {age: ~40 +- 0})")
    local.shows("must be above 0")
    local.fill(pattern="(a:Person)")
    expect(drawing.locator(".node")).to_have_count(1)
    local.fill(label="knows", newLabel="Firm")
    local.press("Add")
    expect(text).to_have_value("(a:Person)-[:knows]->(b:Firm)")
    local.fill(source="b", target="a", label="")
    local.press("Add")
    expect(text).to_have_value("(a:Person)-[:knows]->(b:Firm)-->(a)")
    drawing.locator(".node").last.press("Enter")
    local.press("Remove")
    expect(text).to_have_value("(a:Person)")

    file = tmp_path / "query.json"
    file.write_text(json.dumps({"nodes": {MARKUP: {"label": MARKUP}}}))
    local.view.get_by_label("Load a file").set_input_files(file)
    expect(drawing.locator("svg title")).to_contain_text([MARKUP])

    local.view.get_by_text("What the data holds").click()
    local.shows("36 nodes")
    local.fill(ids=relay(0)[1])
    local.press("Use as the pattern")
    expect(drawing.locator(".node")).to_have_count(3)


def test_a_match_its_beliefs_and_why_not(local):
    local.query(RELAY, k=3)
    expect(local.rows("Matches")).to_have_count(3)
    local.rows("Matches").nth(1).click()
    age = local.rows("Terms").filter(has_text="~30")
    expect(age.locator("td")).to_contain_text(["age", "~30 +- 100", "31", "0.010"])
    assert f"{relay(1)[0]}\n" in tooltips(local.card("Match 2"))

    local.open("Beliefs")
    expect(local.card("Candidates for a").locator("rect").first).to_be_visible()
    assert f"{relay(0)[0]}\nstep" in tooltips(local.card("Candidates for a"))
    local.card("Query node").locator(".node").last.click()
    expect(local.card("Candidates for c")).to_be_visible()

    local.open("Why not?")
    local.fill(**{"node-0": relay(7)[0]})
    local.press("Explain")
    expect(local.card("Answer")).to_contain_text("outranked")
    expect(local.card("Answer").locator("dd")).to_have_text(["0.070", "0.000", "0.020"])
    local.fill(**{"node-1": relay(6)[1], "node-2": relay(6)[2]})
    local.press("Explain")
    expect(local.card("Answer")).to_contain_text("ruled out")

    local.page.reload()
    local.open("Query")
    expect(local.rows("Matches")).to_have_count(3)


def test_a_trace_is_saved_and_opened(local, tmp_path):
    local.query(RELAY)
    expect(local.card("Matches")).to_contain_text("proven")
    local.open("Trace")
    with local.page.expect_download() as saving:
        local.view.get_by_role("link", name="Save").click()
    saved = tmp_path / "trace.json"
    saved.write_text(saving.value.path().read_text().replace('"local"', json.dumps(MARKUP)))
    local.view.get_by_label("Open a file").set_input_files(saved)
    expect(local.view.locator("svg text.strong")).to_contain_text([MARKUP])
    local.view.get_by_label("The timeline").drag_to(
        local.view.get_by_label("The timeline"), target_position={"x": 900, "y": 30}
    )
    local.press("Show it all")
    saved.write_text("[]")
    local.view.get_by_label("Open a file").set_input_files(saved)
    expect(local.view.get_by_role("alert")).to_contain_text("trace")
    local.press("Recent queries")
    expect(local.rows("Recent queries").first).to_contain_text(MARKUP)


def test_mined_patterns_are_drawn_and_run(local):
    local.open("Learn")
    local.fill(query="(a)-->(b)-->(c)")
    local.press("Learn")
    local.shows("complete")
    expect(local.card("Pattern 1").locator(".node")).to_have_count(3)

    local.open("Discover")
    local.fill(beam=0)
    local.press("Discover")
    local.shows("beam must be a whole number from 1")
    local.fill(beam="")
    local.press("Discover")
    local.shows("complete")
    expect(local.card("Pattern 1")).to_contain_text("12 instances")
    local.card("Pattern 1").get_by_role("button", name="Run as a query").click()
    expect(local.rows("Matches").locator("td:nth-child(2)")).to_have_text(["0.000"] * 10)


def test_like_and_centrality(local):
    local.open("Like")
    local.fill(ids=", ".join(relay(0)))
    local.press("Search")
    expect(local.rows("Most alike").first).to_contain_text(relay(1)[0])
    expect(local.rows("Most alike").first).to_contain_text("10 to 13")
    assert " → ".join(relay(0)[:2]) in tooltips(local.card("The example"))
    assert " → ".join(relay(1)[:2]) in tooltips(local.card("Result 1"))
    local.fill(ids=relay(0)[1])
    local.press("Search")
    expect(local.rows(f"The example: {relay(0)[1]}")).to_contain_text(["Received100", "Paid99"])

    local.open("Centrality")
    local.fill(sources=relay(3)[0], k=1)
    local.press("Rank")
    expect(local.rows("Brokers").locator("td")).to_have_text(["1", relay(3)[1], "1", ""])


def test_a_large_network_is_sampled_with_its_troubles_in_view(local):
    names = [f"site-{number:03}" for number in range(120)]
    links = [LinkView(name, 0.1, 500, 400, 0, True, (), 1.0) for name in names[:8]]
    peers = [PeerView(name, "", "alive", 10, 20, True, links=tuple(links)) for name in names[8:]]
    peers.append(PeerView(MARKUP, "", "dead", 10, 20))
    peers += [PeerView(name, "", "alive", 10, 20, True) for name in names[:8]]
    split = Disagreement(MARKUP, {"alive": (names[0],), "dead": (names[1],)})
    view = NetworkView(tuple(peers), (split,), ()).to_json()
    local.page.route("**/api/network", lambda route: route.fulfill(json=view))
    expect(local.card("Map").locator(".node")).to_have_count(20)
    assert MARKUP in tooltips(local.card("Map"))
    expect(local.rows("Disagreements")).to_contain_text(["alive to site-000dead to site-001"])
    local.shows("The first 500 of 896 rows")
    local.rows("Peers").filter(has_text="site-100").click()
    expect(local.rows("Links of site-100")).to_have_count(8)


def test_the_browser_refuses_to_make_markup_of_a_string(browser, local_console):
    page = browser.new_page()
    page.goto(local_console.url)
    attempt = (
        "() => { try { document.body.innerHTML = '<b>' } catch (error) { return error.name } }"
    )
    assert page.evaluate(attempt) == "TypeError"
    page.close()


IN_ORDER = "(a)-[s]->(b)-[t]->(c), NOT (c)-->() WHERE t.time > s.time AND a.age ~ 30 +- 100"


def test_conditions_are_drawn_priced_and_blamed(local):
    local.query(IN_ORDER, k=2)
    expect(local.card("Drawing").locator(".clause")).to_have_text(
        ["t.time > s.time", "a.age ~ 30 +- 100", "NOT (c)-->()"]
    )
    expect(local.rows("Matches").nth(1)).to_contain_text("a.age is 31")
    local.rows("Matches").nth(1).click()
    expect(local.rows("Terms").filter(has_text="t.time > s.time")).to_contain_text(
        "t.time: 13s.time: 10"
    )
    expect(local.rows("Edges").nth(1).locator("td")).to_contain_text(["13"])
    local.open("Beliefs")
    expect(local.card("Query node")).to_be_visible()

    local.query(IN_ORDER.replace("t.time >", "t.time <"))
    local.shows("No match")
    local.open("Why not?")
    local.fill(**{f"node-{n}": node for n, node in enumerate(relay(1))})
    local.press("Explain")
    local.shows("no choice of edges meets t.time < s.time")
    expect(local.rows("Terms").last).to_contain_text("rules it out")


def test_an_edit_keeps_the_conditions_that_it_can(local):
    local.open("Query")
    text = local.view.locator("[name=pattern]")
    local.fill(pattern="(a)-[s]->(b), NOT (b)-->() WHERE (s.x = 1 OR b.x = 2) AND a.x ~ 3 +- 1")
    expect(local.view.locator(".clause").first).to_have_text("s.x = 1 OR b.x = 2")
    local.press("Add")
    expect(text).to_have_value(
        "(a)-[s]->(b), (a)-->(c), NOT (b)-->() WHERE (s.x = 1 OR b.x = 2) AND a.x ~ 3 +- 1"
    )
    local.press("NOT (b)-->()")
    local.press("Remove")
    expect(local.view.locator(".clause")).to_have_count(2)
    local.card("Drawing").locator("svg .node", has=local.page.locator("title:text-is('b')")).click()
    local.press("Remove")
    expect(text).to_have_value("(a)-->(c) WHERE a.x ~ 3 +- 1")
    local.press("a.x ~ 3 +- 1")
    local.press("Remove")
    expect(text).to_have_value("(a)-->(c)")


def test_the_flags_and_cypher_rows(local):
    local.open("Query")
    local.view.get_by_text("More options").click()
    local.query("(a {age: 99})--(b)", per="a", show="time, amount", distinct="edges", k=200)
    local.shows("even the best match misses age: 99")
    expect(local.rows("Matches")).to_have_count(36)
    expect(local.card("Matches").locator("th")).to_contain_text(["time", "amount"])
    local.view.locator("[name=exact]").check()
    local.press("Run")
    local.shows("No match")

    cypher = "MATCH (a)-[t]->(b) WHERE a.age < 32 RETURN a.note, a.x, sum(t.amount) AS paid"
    local.query(cypher, per="", show="", k=10)
    expect(local.rows("Rows").locator("td")).to_have_text([MARKUP, "null", "400"])
    with local.page.expect_download() as saving:
        local.view.get_by_role("link", name="CSV").click()
    assert saving.value.path().read_text().splitlines()[0] == "a.note,a.x,paid"
    for view in ("Match", "Beliefs", "Trace"):
        local.open(view)
