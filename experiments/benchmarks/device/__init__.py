"""The main jobs on a device: beside its ceilings, the same machine's CPU, a peer and a target."""
