"""What the blocks agree on before the first round: coordinates, common data and the state to start from."""
