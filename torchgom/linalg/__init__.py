"""Linear algebra on the data-matrix seam. Imports torch alone."""
