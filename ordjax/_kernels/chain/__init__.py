"""The methods of isotonic regression on a chain, behind one signature in `isotonic`."""
