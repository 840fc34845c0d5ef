"""Dense, sparse and Krylov solves behind one interface."""
