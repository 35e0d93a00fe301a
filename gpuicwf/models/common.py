"""Constants that the models share."""

PROTON_MASS = 1836.15267

# One sin² lobe of length T.
PULSE = "amplitude * sin(pi*t/T)**2 * sin(omega*t) * (t < T)"
