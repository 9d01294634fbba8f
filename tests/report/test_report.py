import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
from inference.weeks import START, ZONES, counts_of, weeks

import laspated_cvx as lsp

pytestmark = pytest.mark.slow
LABELS = ["<script>alert(1)</script>", "=1+1", r"$\oops$ {{ 7*191 }}", "浦东新区", "الرياض"]
LABELS += ["<r>&</r>", "bell\a", "http://example.org", "007"]


class Page(HTMLParser):
    """The text of each part with an id, the rows of its tables, and every tag."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.rows, self.part = [], {"": ""}, {}, ""
        self.feed(path.read_text("utf-8"))
        self.texts = {part: " ".join(text.split()) for part, text in self.texts.items()}

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, attrs := dict(attrs)))
        self.part = attrs.get("id", self.part)
        if tag == "tr":
            self.rows.setdefault(self.part, []).append([])
        elif tag in ("td", "th"):
            self.rows[self.part][-1].append("")

    def handle_data(self, data):
        self.texts[self.part] = self.texts.get(self.part, "") + data
        if self.tags and self.tags[-1][0] in ("td", "th", "b", "bdi") and self.part in self.rows:
            row = self.rows[self.part][-1]
            row[-1] += data.strip()

    @property
    def links(self):
        return [
            v for _, attrs in self.tags for k, v in attrs.items() if k in ("src", "srcset", "href")
        ]


@pytest.fixture
def page_of(tmp_path):
    def page_of(fit, **options):
        fit.report(tmp_path / "report.html", **options)
        return Page(tmp_path / "report.html")

    return page_of


def plain(data):
    return lsp.regularized_model(data).solve()


@pytest.fixture(scope="module")
def table():
    return weeks(110, 0, events=np.linspace(300, 500, 110))


@pytest.fixture(scope="module")
def dated(table):
    return lsp.fit(counts_of(table), dated=True)


def test_the_first_screen_has_the_total_the_busiest_zones_and_the_past_error(page_of, dated, table):
    page = page_of(dated, horizon="4 weeks", backtest=1, zone_noun="district", names={4: "Centre"})
    window = START + pd.Timedelta(weeks=110), START + pd.Timedelta(weeks=114)
    total = dated.prediction_interval(*window, by=())
    estimate, lower, upper = (f"{float(each):,.0f}" for each in total.values())
    assert f"{estimate} events Likely range: {lower} to {upper}" in page.texts["total"]
    assert "For 10 Feb to 8 Mar 2020 From the record of 1 Jan 2018 to 9 Feb 2020" in page.texts[""]
    names = [row[0] for row in page.rows["busiest"][1:]]
    assert names[:4] == ["Centre", "District 0", "District 7", "District 5"]
    assert len(names) == 5
    earlier = lsp.fit(counts_of(table[:106]), dated=True)
    guess = float(earlier.forecast(START + pd.Timedelta(weeks=106), window[0]).sum())
    assert f"{abs(guess / table[106:].sum() - 1):.1%} off" in page.texts["error"]
    assert f"the {table[58:62].sum():,} counted" in page.texts["how-many"]
    days = table.sum(1).ravel()
    assert f"twelve months had {days[-365:].sum():,} events" in page.texts["changing"]
    assert all(link.startswith(("data:image/svg+xml", "#")) for link in page.links)
    assert list(page.texts)[-3:] == ["past", "rows", "certificate"]


def test_a_loaded_fit_gives_the_same_tables(dated, tmp_path):
    dated.save(tmp_path / "fit.nc")
    for name, fit in ("own.csv", dated), ("loaded.csv", lsp.load(tmp_path / "fit.nc")):
        fit.report(tmp_path / name, horizon="2 months", start="2020-03-01", every="1 month")
    assert (tmp_path / "own.csv").read_bytes() == (tmp_path / "loaded.csv").read_bytes()
    rows = pd.read_csv(tmp_path / "own.csv")
    assert list(rows) == ["start", "end", "zone", "type", "expected", "lower", "upper"]
    assert rows["end"].unique().tolist() == ["2020-04-01", "2020-05-01"]
    expected = dated.forecast("2020-03-01", "2020-05-01", every="1 month")
    np.testing.assert_allclose(rows["expected"], expected.transpose("start", ...).values.ravel())


def test_past_tests_know_no_later_covariate(tmp_path):
    switch = np.random.default_rng(0).random((30, 1, 7)) < 0.2
    switch[-2:] = True
    dates = pd.date_range(START, periods=210)
    data = counts_of(weeks(30, 1, events=200) + switch * weeks(30, 2, events=400))
    fit = lsp.fit(data, dated=True, covariates=pd.DataFrame({"match": 1 * switch.ravel()}, dates))
    with pytest.warns(lsp.LaspatedWarning, match="'match' has no value") as caught:
        fit.report(tmp_path / "book.xlsx", horizon="2 weeks", backtest=1)
    assert len(caught) == 1
    test = pd.read_excel(tmp_path / "book.xlsx", "Past forecasts", engine="openpyxl").iloc[0]
    assert test["actual"] == pytest.approx(1200, rel=0.1)
    assert test["expected"] < 800


def test_labels_stay_text(page_of, tmp_path):
    layer = gpd.GeoDataFrame({"name": LABELS}, geometry=ZONES.frame.geometry.values)
    fit = plain(counts_of(weeks(8, 0), lsp.Zones.from_polygons(layer, "name")))
    page = page_of(fit, title=LABELS[0], event_noun=LABELS[2], zone_noun=LABELS[0])
    assert {row[0] for row in page.rows["where"][1:]} == {*LABELS[:-1], f"{LABELS[0]} 007"}
    assert "script" not in {tag for tag, _ in page.tags}
    assert "1337" not in "".join(page.texts.values())
    drawn = [base64.b64decode(link.partition(",")[2]) for link in page.links if link[0] != "#"]
    words = {text for each in drawn for text in ElementTree.fromstring(each).itertext()}
    assert {"=1+1", "浦东新区", "الرياض", "<r>&</r>"} <= words
    fit.report(tmp_path / "book.xlsx", title="=2+2")
    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert not any(cell.data_type == "f" or cell.hyperlink for cell in cells)
    assert {*LABELS, "=2+2"} <= {str(cell.value).replace("_x0007_", "\a") for cell in cells}
    fit.report(tmp_path / "table.csv")
    assert "'=1+1" in set(pd.read_csv(tmp_path / "table.csv")["zone"])


def flows():
    rng, ends = np.random.default_rng(0), lsp.Zones.from_labels(["a", "b"])
    times = START + pd.to_timedelta(rng.uniform(0, 56, 500), "D")
    labels = {name: rng.choice(["a", "b"], 500) for name in ("zone_label", "to_zone_label")}
    return lsp.count(
        pd.DataFrame({"time": times, **labels}), ends.pairs(), lsp.Calendar.weekly("1D")
    )


def numbers():
    times = np.random.default_rng(0).uniform(0, 100, 400)
    events = gpd.GeoDataFrame({"time": times}, geometry=shapely.points(times % 3, times % 2))
    return lsp.count(events, ZONES, lsp.Calendar.periodic(10, 5), observed=(0, 100))


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (
            lambda: lsp.Counts.from_arrays([[[30]]], 1, 1.0),
            "no calendar.*one zone.*no busiest time",
        ),
        (lambda: counts_of(weeks(8, 0)).thin(0.5, seed=0)[0], "totals only.*too few dated"),
        (lambda: counts_of(weeks(1, 0), lsp.Zones.from_labels([*"abcdefghi"])), "no map, because"),
        (flows, "busiest routes.*a → b.*pair of places"),
        (numbers, "For time 100 to 110.*Total to expect 40"),
        (lambda: counts_of(weeks(8, 0)).by_date(), "Total to expect"),
        (lambda: counts_of(weeks(30, 0, events=np.arange(100, 400, 10))), "risen or fallen"),
    ],
    ids=["arrays", "totals", "labels", "pairs", "numbers", "by date", "drifting"],
)
def test_the_page_says_what_it_cannot_show(page_of, make, said):
    page = page_of(plain(make()))
    text = " ".join(page.texts.values())
    assert re.search(said, text)
    assert "cannot refit a model of your own" in page.texts["error"]
    assert not re.search(r"\b(nan|inf|None)\b", text)


def test_a_given_backtest_whose_ranges_miss_brings_a_caution(page_of):
    data = counts_of(weeks(20, 0, events=np.linspace(100, 2000, 20)))
    past = lsp.backtest(data, plain, horizon="2 weeks", origins=4)
    page = page_of(plain(data), horizon="2 weeks", backtest=past)
    assert f"{past.table['city_error']['fit']:.0f}% off" in page.texts["error"]
    assert "missed their ranges more often" in page.texts["error"]


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("report.pdf", {}, "End its name in .html"),
        ("none/report.html", {}, "does not exist"),
        ("report.html", {"horizon": 12}, "a length such as '12 weeks'"),
        ("report.html", {"level": 90}, "level"),
        ("report.html", {"backtest": -1}, "whole number or a Backtest"),
        ("report.html", {"names": {"north": "North"}}, "but the zones are"),
    ],
)
def test_a_bad_request_is_named_and_writes_nothing(dated, tmp_path, name, options, cause):
    with pytest.raises(lsp.InputError, match=cause):
        dated.report(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_a_partial_fit_is_set_against_the_same_events_as_it_forecasts(page_of):
    labels = np.tile(["a", "b", None, None], 56 * 7 * 5)
    times = START + pd.to_timedelta(np.arange(len(labels)) * 72, "min")
    events = pd.DataFrame({"time": times, "zone_label": labels})
    data = lsp.count(events, lsp.Zones.from_labels(["a", "b"]), lsp.Calendar.weekly("1D"))

    def partly(counts):
        return lsp.regularized_model(counts, partial=True).solve()

    past = lsp.backtest(data, partly, horizon="1 week", origins=2)
    np.testing.assert_allclose(past.city.loc["fit"][["estimate", "actual"]], 70, rtol=1e-3)
    text = page_of(partly(data), horizon="1 week").texts["how-many"]
    assert "140 events. That is about the same as the 140 counted" in text
