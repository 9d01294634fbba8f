"""The numbers that the paper prints, to set beside ours. Nothing is computed from them."""

import pandas as pd

# (mean relative error, weight) for Reg 1 to Reg 4, CV and Emp, by N.
_TABLE_1: dict[int, list[tuple[float | None, float | None]]] = {
    1: [(0.45, 50), (0.62, 50), (0.42, 50), (0.58, 2), (None, None), (1.54, 0)],
    10: [(0.31, 0.1), (0.32, 0.2), (0.27, 0.08), (0.22, 0.2), (0.42, 5), (0.54, 0)],
    50: [(0.17, 0.008), (0.12, 0.04), (0.15, 0.008), (0.08, 0.032), (0.44, 1), (0.25, 0)],
    500: [(0.08, 0), (0.03, 0.004), (0.08, 0.0004), (0.02, 0.004), (0.20, 0.002), (0.08, 0)],
}
# Mean relative errors for Cov, No Cov 1 to 3 and Emp, by N on ordinary days.
_TABLE_2 = {
    52: [0.006, 0.013, 0.001, 0.048, 0.048],
    520: [0.002, 0.003, 0.0006, 0.015, 0.015],
    780: [0.001, 0.001, 0.0001, 0.006, 0.006],
    51: [0.073, 0.039, 0.042, 0.104, 0.156],
    510: [0.049, 0.015, 0.011, 0.048, 0.048],
    765: [0.032, 0.005, 0.003, 0.021, 0.021],
}


def beside_table_1(ours: pd.DataFrame) -> pd.DataFrame:
    """Add the paper's error and weight to rows of ``observations`` and ``estimator``."""
    names = ("Reg 1", "Reg 2", "Reg 3", "Reg 4", "CV", "Emp")
    rows = [(n, k, *v) for n, row in _TABLE_1.items() for k, v in zip(names, row, strict=True)]
    paper = pd.DataFrame(rows, columns=["observations", "estimator", "paper_error", "paper_weight"])
    return ours.merge(paper, how="left")


def beside_table_2(ours: pd.DataFrame) -> pd.DataFrame:
    """Add the paper's error to rows of ``observations`` and ``estimator``."""
    names = ("Cov", "No Cov 1", "No Cov 2", "No Cov 3", "Emp")
    rows = [(n, k, v) for n, row in _TABLE_2.items() for k, v in zip(names, row, strict=True)]
    paper = pd.DataFrame(rows, columns=["observations", "estimator", "paper_error"])
    return ours.merge(paper, how="left")
