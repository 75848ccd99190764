"""The symmetric pair weights S_ij = w_i K_ij of each scheme."""
