"""Cross-validation, baselines and the automatic fit."""

from laspated_cvx._selection.automatic import fit
from laspated_cvx._selection.ratio import baseline, ratio_model
from laspated_cvx._selection.validation import CrossValidation, cross_validate

__all__ = ["CrossValidation", "baseline", "cross_validate", "fit", "ratio_model"]
