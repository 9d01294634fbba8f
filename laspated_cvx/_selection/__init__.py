"""Cross-validation, baselines and the automatic fit."""

from laspated_cvx._selection.additive import additive_model
from laspated_cvx._selection.automatic import fit
from laspated_cvx._selection.backtests import Backtest, backtest
from laspated_cvx._selection.ratio import baseline, ratio_model
from laspated_cvx._selection.self_exciting import self_exciting_model
from laspated_cvx._selection.validation import CrossValidation, cross_validate

__all__ = [
    "Backtest",
    "CrossValidation",
    "additive_model",
    "backtest",
    "baseline",
    "cross_validate",
    "fit",
    "ratio_model",
    "self_exciting_model",
]
