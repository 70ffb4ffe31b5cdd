"""What an unknown function of time may look like."""
