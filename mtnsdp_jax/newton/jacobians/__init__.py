"""The forms in which the derivatives of G and h are held."""
