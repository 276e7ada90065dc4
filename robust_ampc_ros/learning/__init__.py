"""From samples to bounds on the unknown part of the plant."""
