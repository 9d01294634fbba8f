"""The paper's section "Numerical Examples", run again."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from laspated_cvx._base.errors import InputError
from laspated_cvx._files.atomic import replacing
from laspated_cvx._files.export import write_table
from laspated_cvx._files.paths import PathLike, local_path
from laspated_cvx.datasets._replication import case_study, simulated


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


def _results(zonings: list[case_study.Zoning]) -> Iterator[tuple[str, Any]]:
    from laspated_cvx.datasets._replication import case_study_figures, simulated_figures

    yield "region", simulated_figures.region()
    for number in (1, 2):
        sweeps = [simulated.sweep(number, size) for size in simulated.SIZES]
        table = "table1" if number == 1 else "example2_table"
        yield table, simulated.best_errors(sweeps)
        yield f"example{number}_rates", simulated_figures.true_rates(sweeps[0].example)
        yield f"example{number}_errors", simulated_figures.errors_by_weight(sweeps)
        if number == 1:
            yield "example1_estimates", simulated_figures.estimates(sweeps[:2])
            yield "table1_early_stop", simulated.early_stop_errors(sweeps)
    yield "example3_covariate", simulated_figures.covariate()
    yield "table2", simulated.covariate_errors()
    if zonings:
        studies = [case_study.study(zoning) for zoning in zonings]
        yield "rio_table", pd.concat([study.table for study in studies])
        yield "rio_weights", case_study_figures.scores_by_weight(studies)
        yield "rio_maps", case_study_figures.maps(studies)
        for study in studies:
            yield f"rio_week_{study.zoning.name}", case_study_figures.weekly_curves(study)


def _write(result: Any, stem: Path) -> Path:
    if isinstance(result, pd.DataFrame):
        write_table(result, path := stem.with_suffix(".csv"))
    else:
        with replacing(path := stem.with_suffix(".png")) as draft:
            result.savefig(draft, dpi=130)
    return path
