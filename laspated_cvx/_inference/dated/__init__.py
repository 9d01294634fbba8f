"""The dated parts of a fit as plain arrays, and the forecasts that they make."""
