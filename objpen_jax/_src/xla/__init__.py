"""Work-arounds for the compiler. None changes a result, and each says what it is worth."""
