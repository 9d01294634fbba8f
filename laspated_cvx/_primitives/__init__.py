"""The few array forms that every term and constraint reduces to."""
