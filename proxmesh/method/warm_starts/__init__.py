"""What one solve, or one epoch, hands on to the next."""
