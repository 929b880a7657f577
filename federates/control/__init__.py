"""Controllers that close a loop around a grid."""
