"""Extensions of Numba that the samplers and the answers share: caching, structs, pointers and vectors."""
