"""Finding where a traced function takes another branch, and evaluating it with its branches held."""
