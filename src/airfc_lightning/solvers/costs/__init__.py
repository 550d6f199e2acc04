"""What the solvers minimise, for each kind of transceiver."""
