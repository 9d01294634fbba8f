"""The paper's section "Numerical Examples", run again."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from laspated_cvx._base.errors import InputError
from laspated_cvx._files.atomic import replacing
from laspated_cvx._files.paths import PathLike, local_path
from laspated_cvx._formats.tables import write_table
from laspated_cvx.datasets._examples import example
from laspated_cvx.datasets._replication import case_study, simulated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Result: TypeAlias = "tuple[str, pd.DataFrame | Figure]"


def replicate(folder: PathLike, *, rio: PathLike | None = None) -> list[Path]:
    """Write the paper's tables as CSV and its figures as PNG, and return their paths.

    Parameters
    ----------
    folder : path
        It is made if need be. Files of an earlier run are replaced.
    rio : path, optional
        The folder that holds ``counts/`` and ``shapes/``. Without it the case study is left out.
    """
    from tqdm import tqdm

    # Read first, so that a wrong path is refused before the long part.
    zonings = [] if rio is None else case_study.read(rio)
    target = local_path(folder)
    try:
        target.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from error
    results = tqdm(_results(zonings), "Replicating", unit=" files", leave=False, disable=None)
    return [_write(result, target / name) for name, result in results]


def _simulated_results() -> Iterator[Result]:
    from laspated_cvx._plot import paper

    yield "region", paper.region(example(1, observations=1).truth["colour"] == "red")
    for number in (1, 2):
        sweeps = [simulated.sweep(number, size) for size in simulated.SIZES]
        truth, errors = sweeps[0].example.truth, {each.size: each.errors for each in sweeps}
        chosen = {s.size: (s.chosen_weight, s.example.error(s.chosen)) for s in sweeps}
        yield "table1" if number == 1 else "example2_table", simulated.best_errors(sweeps)
        yield f"example{number}_rates", paper.true_rates(number, truth)
        figure = paper.errors_by_weight(number, errors, chosen, simulated.ESTIMATORS)
        yield f"example{number}_errors", figure
        if number == 1:
            fits = {each.size: each.chosen for each in sweeps[:2]}
            rates = {n: (f.data.arrivals / f.data.exposure, f.intensity) for n, f in fits.items()}
            yield "example1_estimates", paper.estimates(truth, rates)
            yield "table1_early_stop", simulated.early_stop_errors(sweeps)
    covariates = example(3, observations=1).data.covariates
    assert covariates is not None
    yield "example3_covariate", paper.covariate(covariates.sel(covariate="x1"))
    yield "table2", simulated.covariate_errors()


def rio_results(studies: list[case_study.Study]) -> Iterator[Result]:
    """Yield the case study's table and figures, by name."""
    from laspated_cvx._plot import paper

    yield "rio_table", pd.concat([study.table for study in studies])
    scores = {s.zoning.title: s.table.set_index("weight")["held_out_deviance"] for s in studies}
    yield "rio_weights", paper.scores_by_weight(scores, case_study.PAPER_WEIGHTS[1:])
    layers = {s.zoning.title: (s.zoning.shapes.geometry, s.densities()) for s in studies}
    yield "rio_maps", paper.density_maps(layers)
    for study in studies:
        rates = {name: fit.intensity for name, fit in study.fits.items()}
        yield f"rio_week_{study.zoning.name}", paper.weekly_curves(study.zoning.title, rates)


def _results(zonings: list[case_study.Zoning]) -> Iterator[Result]:
    yield from _simulated_results()
    if zonings:
        yield from rio_results([case_study.study(zoning) for zoning in zonings])


def _write(result: "pd.DataFrame | Figure", stem: Path) -> Path:
    if isinstance(result, pd.DataFrame):
        write_table(result, path := stem.with_suffix(".csv"))
    else:
        with replacing(path := stem.with_suffix(".png")) as draft:
            result.savefig(draft, dpi=130)
    return path
