"""How well detectors did, what attacks did to the grid, and how sure those figures are."""
