"""What steps a model. simulator.py has the protocol, and each folder an implementation."""
