"""The estimators of Hu and Gerber (arXiv:2405.06539); start at `algorithms`."""
