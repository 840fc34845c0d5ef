"""The loop: the bisection on M, the levels, the certificate and the status."""
