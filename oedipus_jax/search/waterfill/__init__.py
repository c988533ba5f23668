"""Design without a search: a density by water-filling, placed by a pair potential."""
