"""The layout of RTS-GMLC, which other public test systems use too."""
