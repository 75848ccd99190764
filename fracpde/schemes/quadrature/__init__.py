"""The linear operator as a matrix, on one axis that has no eigenbasis."""
