"""The public names and signatures stay as released, and so do saved files."""

import dataclasses
import inspect
import re
import subprocess
import sys
from functools import cached_property
from pathlib import Path

import pytest

import laspated_cvx as lsp

HERE = Path(__file__).parent


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(plain))


def members(name, kind):
    fields = {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for member in sorted(fields | set(dir(kind))):
        value = inspect.getattr_static(kind, member, None)
        if member.startswith("_") or hasattr(Exception, member):
            continue
        if member in fields or isinstance(value, property | cached_property):
            yield f"{name}.{member}"
        else:
            yield f"{name}.{member}{signature(getattr(kind, member))}"


def public_lines():
    from laspated_cvx._plot.fits import FitPlots

    named = {name: getattr(lsp, name) for name in lsp.__all__ if name != "datasets"}
    named |= {f"datasets.{name}": getattr(lsp.datasets, name) for name in lsp.datasets.__all__}
    for name, value in named.items():
        if not inspect.isclass(value):
            yield name + signature(value)
        elif issubclass(value, Exception):
            yield f"{name} < {', '.join(base.__name__ for base in value.__bases__)}"
        else:
            built = value in (lsp.Intensity, lsp.Coefficients, lsp.Model, lsp.Variable, lsp.Weight)
            yield name + (signature(value) if built else "")
            yield from members(name, value)
    returned = {"Fit.plot": FitPlots}
    returned["datasets.city()"] = type(lsp.datasets.city(weeks=1))
    returned["datasets.example()"] = type(lsp.datasets.example(1, observations=1))
    for name, kind in returned.items():
        yield from members(name, kind)


def command_lines():
    for command in ("demo", "fit", "forecast", "replicate"):
        script = f"from laspated_cvx._cli import main; main([{command!r}, '--help'])"
        text = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
        for flag in sorted(set(re.findall(r"^ +(?:-\w, )?(--[\w-]+)", text, re.MULTILINE))):
            yield f"laspated-cvx {command} {flag}"


def parsed(line):
    """Split a line into its name and its signature, if it has one."""
    found = re.fullmatch(r"(.*?\w)(\(.*\))", line.replace("().", "."))
    if found is None:
        return line, None
    scope = {}
    exec(f"def function{found[2]}: pass", scope)
    return found[1], inspect.signature(scope["function"])


def breaks(released, today):
    """Return the released lines for which some call no longer means what it did."""
    now = dict(map(parsed, today))

    def holds(name, old):
        if name not in now or old is None or now[name] is None:
            return name in now and old is now[name]
        kept = [p for p in now[name].parameters.values() if p.name in old.parameters]
        added = [p for p in now[name].parameters.values() if p not in kept]
        by_position = [
            [p for p in each if p.kind != p.KEYWORD_ONLY]
            for each in (kept, old.parameters.values())
        ]
        return (
            {p.name: p for p in kept} == dict(old.parameters)
            and by_position[0] == by_position[1]
            and all(p.kind == p.KEYWORD_ONLY and p.default is not p.empty for p in added)
        )

    return [line for line in released if not holds(*parsed(line))]


@pytest.mark.slow
def test_every_call_of_the_released_interface_still_binds():
    released = (HERE / "public_api.txt").read_text("utf-8").splitlines()
    assert breaks(released, [*public_lines(), *command_lines()]) == []


@pytest.mark.parametrize(
    ("today", "allowed"),
    [
        ("f(a, b=1, *, c=2, d=3)", True),
        ("f(a, b=1, *, new=None, d=3, c=2)", True),
        ("f(a, b=1, *, c=2, d=3, new)", False),
        ("f(a, b=1, new=None, *, c=2, d=3)", False),
        ("f(a, b=2, *, c=2, d=3)", False),
        ("f(a, *, b=1, c=2, d=3)", False),
        ("f(a, /, b=1, *, c=2, d=3)", False),
        ("f(z, b=1, *, c=2, d=3)", False),
        ("f(a, b=1, *, c=2)", False),
        ("g(a, b=1, *, c=2, d=3)", False),
        ("f", False),
    ],
)
def test_only_new_optional_keywords_are_allowed(today, allowed):
    assert (breaks(["f(a, b=1, *, c=2, d=3)"], [today]) == []) == allowed


@pytest.mark.slow
def test_heavy_libraries_wait_until_they_are_needed():
    script = "import sys, laspated_cvx; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"cvxpy", "numba", "matplotlib", "dask", "folium", "holidays"} & set(loaded)
    of_scipy = {"sparse", "special", "spatial", "optimize", "stats", "linalg"}
    assert not {"clarabel", "scs", "qdldl", *(f"scipy.{name}" for name in of_scipy)} & set(loaded)


def test_a_missing_extra_is_named(monkeypatch):
    data = lsp.load(HERE / "saved" / "v1-fit.nc")
    monkeypatch.setitem(sys.modules, "folium", None)
    with pytest.raises(lsp.MissingExtraError, match=r"\[interactive\]"):
        data.plot.interactive()


def test_counts_of_format_1_open_whole():
    data = lsp.load(HERE / "saved" / "v1-counts.nc")
    assert data.arrivals["type"].values.tolist() == ["EMS", "incêndio"]
    assert data.arrivals.sum("time").values.tolist() == [[2, 1], [0, 1]]
    assert data.arrivals.sel(type="EMS", zone=0).values.tolist() == [1, 0, 0, 0, 0, 0, 1]
    # The second Sunday lost an hour to the clock change.
    assert data.exposure.values[0, 0].tolist() == [48] * 6 + [47]
    assert (data.report.counted, data.report.no_location, data.report.outside_zones) == (4, 1, 1)
    assert (data.tz, len(data.periods), len(data.calendar)) == ("America/New_York", 2, 7)
    assert data.select_periods([1]).arrivals.sum() == 1
    assert data.zones.edges.tolist() == [[0, 1]]


def test_a_fit_of_format_1_opens_whole():
    fit = lsp.load(HERE / "saved" / "v1-fit.nc")
    # One covariate, 1 and 3: each type's β is its events over 4 × (14 days less an hour).
    beta = [3 / (4 * 335 / 24), 1 / (4 * 335 / 24)]
    assert fit.coefficients.values.ravel() == pytest.approx(beta)
    assert fit.intensity.values[:, 1, 0] == pytest.approx([3 * each / 24 for each in beta])
    assert fit.predict({"people": [2.0]}).values[0, 0, 0] == pytest.approx(2 * beta[0] / 24)
    assert fit.converged
    assert fit.history["upper"].iloc[-1] == fit.certificate.upper > fit.certificate.lower
    assert list(fit.duals) == ["floor", "people low"]
    assert fit.data.report.total == 6
