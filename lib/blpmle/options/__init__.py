"""The options of a model and of its fits, as classes that validate and serialise themselves."""
