"""An editor and a type checker can rely on the public interface."""

import dataclasses
import inspect
import re
import subprocess
import sys
from functools import cached_property
from pathlib import Path

import pytest

import laspated_cvx as lsp

ROOT = Path(__file__).parents[1]
# Of the methods with underscores, users call these, mostly through operators.
SPECIAL = re.compile(r"__(call|getitem|len|iter|neg|le|ge|eq|r?(add|sub|mul|matmul|truediv))__")
# Any itself, alone or among alternatives. In NDArray[Any] it only stands for the dtype.
ANY = re.compile(r"(^|\| )(typing\.)?Any($| \|)|Optional\[(typing\.)?Any\]")


def annotations(name, value):
    """Yield the place and the annotation of all that a function or a class takes and gives."""
    if not inspect.isclass(value):
        signature = inspect.signature(value)
        for parameter in signature.parameters.values():
            if parameter.name not in ("self", "cls"):
                yield f"{name}({parameter.name})", parameter.annotation
        yield f"{name}()", signature.return_annotation
        return
    for field in dataclasses.fields(value) if dataclasses.is_dataclass(value) else ():
        if not field.name.startswith("_"):
            yield f"{name}.{field.name}", field.type
    built = value in (lsp.Intensity, lsp.Coefficients, lsp.Variable, lsp.Model)
    for member in dir(value):
        function = inspect.getattr_static(value, member)
        if isinstance(function, property | cached_property):
            function = function.fget if isinstance(function, property) else function.func
        function = getattr(function, "__func__", function)
        used = member[0] != "_" or SPECIAL.fullmatch(member) or (built and member == "__init__")
        # Dataclasses and libraries write some methods, which are not ours to annotate.
        if used and inspect.isfunction(function) and "laspated_cvx" in inspect.getfile(function):
            yield from annotations(f"{name}.{member}", function)


def untyped(named):
    return [
        place
        for name, value in named.items()
        for place, kind in annotations(name, value)
        if kind is inspect.Signature.empty or ANY.search(str(kind))
    ]


def test_no_public_parameter_or_result_is_any_or_bare():
    named = {name: getattr(lsp, name) for name in lsp.__all__ if name != "datasets"}
    named |= {f"datasets.{name}": getattr(lsp.datasets, name) for name in lsp.datasets.__all__}
    fit = lsp.load(ROOT / "tests" / "saved" / "v1-fit.nc")
    returned = fit.plot, lsp.datasets.city(weeks=1), lsp.datasets.example(1, observations=1)
    named |= {type(each).__name__: type(each) for each in returned}
    # The type of these two depends on a file or a grid. A union would make a type checker refuse
    # ordinary uses, such as load(path).intensity.
    assert set(untyped(named)) <= {"load()", "CrossValidation.best()"}


def test_any_and_bare_are_noticed():
    scope = {}
    exec("from typing import Any\ndef f(a, b: Any, c: 'Any | None', d: list[int]): ...", scope)
    assert untyped({"f": scope["f"]}) == ["f(a)", "f(b)", "f(c)", "f()"]


SCRIPT = """\
from pathlib import Path

import laspated_cvx as lsp

events = lsp.read_events(Path("calls.csv"), time="time", x="lon", y="lat", tz="America/Chicago")
zones = lsp.Zones.grid(lsp.bounding_box(events), 10, 10)
data = lsp.count(events, zones, lsp.Calendar.weekly("1h"), observed=[("2024-01-01", "2025-01-01")])
train, test = data.thin(0.5, seed=0)

rate = lsp.Intensity(train)
loss = lsp.poisson(rate, train) + 0.01 * lsp.smooth_zones(rate, train)
model = lsp.Model(loss, [rate.sum("zone") <= 4])
fit = model.solve(solver="clarabel", tol=1e-7)
gap: float = fit.certificate.relative_gap
score: float = fit.score(test)
fit.intensity.sum("zone").to_series()
fit.plot.map(scale="log")
fit.save("fit.nc")

search = lsp.cross_validate(lambda d, w: lsp.regularized_model(d, zone_weight=w), data, [0, 1])
search.fit.forecast("2025-01-06", "2025-01-13")
lsp.fit(data).forecast("2025-01-06", "2025-01-13")
"""
MISTAKES = [
    'model.solve(solver="clarabell")',
    'model.solve(bound="tightest")',
    'model.solve(tol="small")',
    'fit.plot.map(scale="logarithmic")',
    'lsp.Zones.from_polygons("districts.shp", neighbours="edges")',
    "lsp.fit(events.crs is None)",
    "fit.certificate.uper",
]


@pytest.mark.slow
def test_mypy_accepts_a_users_script_and_rejects_each_mistake(tmp_path):
    pytest.importorskip("mypy")
    (script := tmp_path / "script.py").write_text(SCRIPT + "\n".join(MISTAKES))
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(script)]
    found = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    rejected = {int(line) for line in re.findall(r"script\.py:(\d+): error", found.stdout)}
    first = SCRIPT.count("\n") + 1
    assert rejected == set(range(first, first + len(MISTAKES))), found.stdout + found.stderr
