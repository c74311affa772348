"""The round of Proximal-Correction, the agents' steps in it, and the sums that travel with it."""
