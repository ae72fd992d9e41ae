"""The seed axis: run a function written for one seed over many, eagerly, traced or compiled."""
