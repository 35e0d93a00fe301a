"""The method `tree`: conditional slices of nested subsets of the particles."""
