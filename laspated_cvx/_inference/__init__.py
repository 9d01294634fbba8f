"""What follows from fitted rates: checks, intervals and scenarios."""
