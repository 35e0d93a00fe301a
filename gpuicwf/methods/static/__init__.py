"""Static ICWF: a basis that stays in place, sampled as in the paper or grown to a tolerance."""
