"""How far the grid may have moved a result from the continuum's, judged from the states that were found."""
