"""What every method shares: the driver, the bracket, the KKT test, statuses and history."""
