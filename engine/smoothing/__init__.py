"""Fits of a basis expansion that is held to the equations by a penalty: Data2LD, PC and SFT."""
