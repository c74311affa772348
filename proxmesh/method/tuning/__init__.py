"""What saves rounds with no settings: first penalties, their adaptation, and extrapolation."""
