"""Stage 4: give each neuron its identity."""
