"""The log-Gaussian model of appendix B of Gugushvili et al., as a sum of terms on a line or on a map."""
