"""Finding where a traced function is not smooth, and which of those places can be lifted."""
