"""From the problem as the user wrote it to one that the driver can solve, and back."""
