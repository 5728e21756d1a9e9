"""The AC network: its power flow, proofs that there is none, and its optimal dispatch."""
