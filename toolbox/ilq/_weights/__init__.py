"""The unknown weights as a vector of parameters, in units that suit the problem."""
