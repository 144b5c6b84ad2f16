"""The quasi-steady power grid."""
